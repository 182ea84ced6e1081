"""The nonlinear filter on other people's simulators, and on twins of real robots, all with the default settings.

RUNS sets the attacks for each planner and recording, and CASES, with commas between, picks some of the cases.
"""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from importlib import import_module
from typing import Any

from pmpsc_ros import PmpscError
from pmpsc_ros.core.recording import Recording
from pmpsc_ros.synthesis import make_design

from .planners import record
from .plant import Plant
from .trial import attack
from .twins import RECORDINGS, Boat, DoublePendulum

SECONDS, SEEDS = 60, 3
SIMULATED: dict[str, tuple[str, str, dict[str, Any]]] = {  # each simulator is imported only when it is needed
    "husky_twist": ("husky", "Husky", {"in_room": False}),
    "husky_room": ("husky", "Husky", {"in_room": True}),
    "car_5_30": ("lane", "Lane", {}),
    "cartpole": ("cartpole", "CartPole", {}),
    "cartpole_differenced": ("cartpole", "CartPole", {"rates": "differenced"}),
    "cartpole_missing": ("cartpole", "CartPole", {"rates": "missing"}),
    "kuka_position": ("arm", "Arm", {"servo": True}),
    "kuka_position_missing": ("arm", "Arm", {"servo": True, "rates": "missing"}),
    "quad_attitude": ("quadrotor", "Quadrotor", {"by_velocity": False}),
    "quad_velocity": ("quadrotor", "Quadrotor", {"by_velocity": True}),
    "kuka_torque": ("arm", "Arm", {"servo": False}),
}
TWINS = {"boat": (Boat, 2), "double_pendulum": (DoublePendulum, 4)}


def simulated(case: str) -> Plant:
    module, name, options = SIMULATED[case]
    return getattr(import_module(f".{module}", __name__), name)(**options)


def trials(case: str) -> Iterator[tuple[Plant, Recording]]:
    """Plants, each with a recording to design from. A twin replays the residuals of the next recording."""
    if case in SIMULATED:
        plant = simulated(case)
        yield from ((plant, record(plant, SECONDS, seed)) for seed in range(SEEDS))
    elif RECORDINGS.is_dir():
        kind, count = TWINS[case]
        for index in range(count):
            twin = kind(replayed=(index + 1) % count)
            yield twin, twin.recordings[index]


def main() -> None:
    from report import header, row

    known = [*SIMULATED, *TWINS]
    cases, runs = os.environ.get("CASES", ",".join(known)).split(","), int(os.environ.get("RUNS", 10))
    if unknown := set(cases) - set(known):
        raise SystemExit(f"error: no case {', '.join(sorted(unknown))}. Choose from: {', '.join(known)}.")
    shares = ("worst planner's violations", "certified", "benign unchanged", "first limit reached", "99% step / tick")
    header("case", "recording", "design (s)", "verdict", *shares)
    for case in cases:
        for index, (plant, recording) in enumerate(trials(case)):
            began = time.process_time()
            try:
                design = make_design(plant.settings, [recording])
            except PmpscError as refusal:
                row(case, index, time.process_time() - began, f"refused: {refusal}", *[""] * len(shares))
                continue
            seconds, verdict = time.process_time() - began, design.verdict
            codes = ", ".join(finding.code for finding in verdict.findings if finding.severity == verdict.level)
            found = [f"{share:.1%}" for share in vars(attack(plant, design, runs)).values()]
            row(case, index, seconds, f"{verdict.level} {codes}".strip(), *found)
