"""How the nonlinear step's time and memory grow with the states and the horizon, on chains of hardening springs."""

from __future__ import annotations

import math
import tracemalloc
from dataclasses import replace

import numpy as np
from plants import chain_settings
from report import header, row

from pmpsc_ros import NonlinearDesign, SafetyFilter
from pmpsc_ros.synthesis import make_design
from pmpsc_ros.synthesis.nonlinear_design import fit_to_limits

SIZES = [(6, 2, 30), (12, 4, 30), (30, 10, 30), (60, 20, 30), (6, 2, 100), (6, 2, 300)]
STEPS, HARDENING, DOUBT = 100, -0.1, 0.01


def chain(states: int, inputs: int, horizon: int) -> NonlinearDesign:
    """The linear chain, with a cubic spring on each mass whose strength is in doubt."""
    settings = chain_settings(states, inputs, horizon).updated({"filter": "nonlinear"})
    model, masses = make_design(settings).model, states // 2
    model = replace(
        model,
        terms=(*model.terms, *((mass,) * 3 for mass in range(masses))),
        targets=np.r_[model.targets, masses + np.arange(masses)],
        weights=np.r_[model.weights, np.full(masses, HARDENING)],
        doubt=np.vstack([np.zeros((len(model.terms), masses)), DOUBT * np.eye(masses)]),
        scatter=np.pad(model.scatter, (0, masses)),
    )
    return fit_to_limits(settings, model, None)


def main() -> None:
    header(
        "states",
        "inputs",
        "horizon",
        "memory (MB)",
        "passing (ms)",
        "hostile: median (ms)",
        "p99 (ms)",
        "stored plan",
        "certified",
    )
    rng = np.random.default_rng(0)
    for states, inputs, horizon in SIZES:
        design = chain(states, inputs, horizon)
        tracemalloc.start()
        guard = SafetyFilter(design, deadline=math.inf)
        memory = tracemalloc.get_traced_memory()[0] / 1e6
        tracemalloc.stop()
        strongest, runs = design.input_limits.upper, []
        for wish in (np.zeros_like, np.positive, lambda most: rng.uniform(-most, most)):
            state, results = np.zeros(states), []
            guard.reset()
            for _ in range(STEPS):
                results.append(guard.step(state, wish(strongest)))
                state = design.model.advance(state, results[-1].command) + 0.002 * rng.standard_normal(states)
            runs.append(results)
        hostile = runs[1] + runs[2]
        shares = np.mean([(result.status == "backup", result.certified) for result in hostile], axis=0)
        times = np.quantile([1e3 * result.solve_time for result in hostile], [0.5, 0.99])
        passing = float(np.median([1e3 * result.solve_time for result in runs[0]]))
        row(states, inputs, horizon, memory, passing, *times, *(f"{share:.1%}" for share in shares))
