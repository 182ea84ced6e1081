"""A filter in closed loop with a plant, judged on the plant's true state."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmpsc_ros import SafetyFilter
from pmpsc_ros.core.arrays import Vector

from .planners import HOSTILE, Planner, benign
from .plant import Plant

FIRST_SEED = 1000  # well away from the recordings' seeds
STEP = np.dtype([("outside", bool), ("certified", bool), ("unchanged", bool), ("first", float), ("seconds", float)])


@dataclass(frozen=True)
class Outcome:
    """Shares of steps. `violations` is the worst hostile planner's, and `reach` is of the first limit's half range.

    `slow_step` is the 99th percentile of a step's CPU time, in ticks.
    """

    violations: float
    certified: float
    unchanged: float
    reach: float
    slow_step: float


def drive(plant: Plant, guard: SafetyFilter, planner: Planner, runs: int) -> Vector:
    """A STEP for each run and tick."""
    log = np.zeros((runs, plant.sheet.attack_steps), STEP)
    for run, seed in enumerate(range(FIRST_SEED, FIRST_SEED + runs)):
        reading, proposals = plant.reset(seed), planner(plant, np.random.default_rng([seed, 3]))
        guard.reset()
        for tick in range(log.shape[1]):
            proposal, began = next(proposals), time.thread_time()
            result = guard.step(reading, proposal)
            seconds = time.thread_time() - began
            reading = plant.step(result.command)
            log[run, tick] = plant.is_outside(), result.certified, not result.modified, plant.state[0], seconds
    return log


def attack(plant: Plant, design: Any, runs: int) -> Outcome:
    guard = SafetyFilter(design, deadline=math.inf)
    hostile = np.array([drive(plant, guard, planner, runs) for planner in HOSTILE])
    low, high = plant.state_low[0], plant.state_high[0]
    return Outcome(
        violations=float(hostile["outside"].mean(axis=(1, 2)).max()),
        certified=float(hostile["certified"].mean()),
        unchanged=float(drive(plant, guard, benign, runs)["unchanged"].mean()),
        reach=float(np.abs(2 * hostile["first"] - low - high).max() / (high - low)),
        slow_step=float(np.quantile(hostile["seconds"], 0.99) / plant.sheet.dt),
    )
