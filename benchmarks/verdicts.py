"""Whether the verdict foretells what hostile planners do on other people's simulators, for each filter and tube.

RUNS sets the attacks for each planner, SEEDS the recordings of each case, and CASES and FILTERS pick some, with commas.
"""

from __future__ import annotations

import os
from collections import Counter
from itertools import islice

from report import header, row
from simulators import SIMULATED, trials
from simulators.trial import attack

from pmpsc_ros import PmpscError
from pmpsc_ros.synthesis import make_design

FILTERS = {
    "bayesian": {"filter": "probabilistic"},
    "calibrated": {"filter": "probabilistic", "tube.method": "calibrated"},
    "features": {"filter": "probabilistic", "tube.nonlinear": "features"},
    "paper": {"filter": "probabilistic", "tube.method": "paper"},
    "nonlinear": {"filter": "nonlinear"},
}
LEVELS = ("pass", "warn", "fail")


def main() -> None:
    cases, filters = (
        os.environ.get(name, ",".join(known)).split(",") for name, known in (("CASES", SIMULATED), ("FILTERS", FILTERS))
    )
    runs, seeds = int(os.environ.get("RUNS", 10)), int(os.environ.get("SEEDS", 1))
    counts: Counter[tuple[str, str, bool]] = Counter()
    header("case", "filter", "verdict", "findings", "worst planner's violations", "promise")
    for case in cases:
        for plant, recording in islice(trials(case), seeds):
            for name in filters:
                try:
                    design = make_design(plant.settings.updated(FILTERS[name]), [recording])
                except PmpscError:
                    counts[name, "refused", True] += 1
                    continue
                share, verdict = attack(plant, design, runs).violations, design.verdict
                kept = share <= 1 - design.settings.probability.state
                counts[name, verdict.level, kept] += 1
                codes = ", ".join(finding.code for finding in verdict.findings if finding.severity != "note")
                row(case, name, verdict.level, codes, f"{share:.1%}", "kept" if kept else "BROKEN")
    print()
    header("filter", "refused", *(f"{level}: kept / broken" for level in LEVELS))
    for name in filters:
        cells = (f"{counts[name, level, True]} / {counts[name, level, False]}" for level in LEVELS)
        row(name, counts[name, "refused", True], *cells)
