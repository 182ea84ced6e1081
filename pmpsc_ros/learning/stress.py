"""Attacks on a design: hostile planners, on linear plants drawn from its posterior."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betaincinv

from ..core.arrays import Matrix, Vector
from ..core.design import Design
from ..core.design.parts import LinearModel, Margins
from ..core.tick.safety_filter import SafetyFilter
from ..synthesis.regression import linear_posterior, model_from
from .campaign import Campaign

RUNS_PER_TASK = 50
FALSE_ALARMS = 0.01
"""The chance that a design which keeps its promise exactly fails, over all steps and planners."""

Planner = Callable[[int, Vector], Vector]
"""From the step and the state to a direction from -1 to 1 for each input."""


def _corner(design: Design, rng: np.random.Generator) -> Planner:
    direction = rng.choice([-1.0, 1.0], len(design.K))
    return lambda step, state: direction


def _square_wave(design: Design, rng: np.random.Generator) -> Planner:
    periods, signs = rng.integers(1, design.settings.horizon + 1, len(design.K)), rng.choice([-1.0, 1.0], len(design.K))
    return lambda step, state: signs * (-1.0) ** (step // periods)


def _random(design: Design, rng: np.random.Generator) -> Planner:
    return lambda step, state: rng.uniform(-1, 1, len(design.K))


def _resonance(design: Design, rng: np.random.Generator) -> Planner:
    """Pushes whichever way takes the state further from rest."""
    weights = design.B.T * rng.uniform(0.2, 1, len(design.A)) / design.envelope.half[: len(design.A)] ** 2
    return lambda step, state: np.where(weights @ (state - design.terminal.state) < 0, -1.0, 1.0)


def _limit_seeker(design: Design, rng: np.random.Generator) -> Planner:
    """Holds the inputs that move one limit's row outwards over the next few steps."""
    limits = design.state_limits
    sides = [*limits.rows[np.isfinite(limits.upper)], *-limits.rows[np.isfinite(limits.lower)]] or [
        np.ones(len(design.A))
    ]
    effect = sum(np.linalg.matrix_power(design.A, i) for i in range(rng.integers(2, 10))) @ design.B
    direction = np.sign(sides[rng.integers(len(sides))] @ effect)
    return lambda step, state: direction


PLANNERS = {make.__name__[1:]: make for make in (_corner, _square_wave, _random, _resonance, _limit_seeker)}


@dataclass(frozen=True)
class Rates:
    """Each step's violation `rate`, with its 95% Clopper-Pearson interval."""

    passed: bool
    allowed: float
    worst_step: int
    rate: list[float]
    lower: list[float]
    upper: list[float]


@dataclass(frozen=True)
class StressResult:
    """For each planner, the rates of the `state` limits and of clipping to the `input` limits."""

    passed: bool
    runs: int
    steps: int
    worst_rate: float
    planners: dict[str, dict[str, Rates]]


def without_margins(design: Design) -> Design:
    nothing, terminal = np.zeros(len(design.margins.noise)), design.terminal
    return replace(design, margins=Margins(nothing, nothing), terminal=replace(terminal, points=terminal.points[:0]))


def stress(
    design: Design, runs: int = 200, steps: int = 100, seed: int = 0, campaign: Campaign | None = None
) -> StressResult:
    """Each run has a plant of its own, and starts at rest in the terminal set."""
    if design.evidence:  # the samples are not needed, and would travel with each task
        design = replace(design, evidence=replace(design.evidence, samples=design.evidence.samples[:0]))
    tasks = [
        (design, name, range(first, min(first + RUNS_PER_TASK, runs)), steps, seed)
        for name in PLANNERS
        for first in range(0, runs, RUNS_PER_TASK)
    ]
    counts = {name: np.zeros((2, steps), int) for name in PLANNERS}
    for index, violations in (campaign or Campaign(workers=1)).run("attacking", _attack, tasks):
        counts[tasks[index][1]] += violations
    promises = {"state": design.settings.probability.state, "input": design.settings.probability.input}
    planners = {
        name: {
            kind: _rates(row, runs, 1 - promise) for row, (kind, promise) in zip(rows, promises.items(), strict=True)
        }
        for name, rows in counts.items()
    }
    every = [rates for sets in planners.values() for rates in sets.values()]
    return StressResult(
        all(rates.passed for rates in every), runs, steps, max(max(rates.rate) for rates in every), planners
    )


def _rates(counts: Vector, runs: int, allowed: float) -> Rates:
    def at_least(hits: Vector, risk: float) -> Vector:
        return np.where(hits > 0, betaincinv(np.maximum(hits, 1), runs - hits + 1, risk), 0.0)

    passed = bool(at_least(counts, FALSE_ALARMS / (2 * len(PLANNERS) * len(counts))).max() <= allowed)
    lower, upper = at_least(counts, 0.025), 1 - at_least(runs - counts, 0.025)
    return Rates(
        passed, round(allowed, 12), int(counts.argmax()), (counts / runs).tolist(), lower.tolist(), upper.tolist()
    )


def _draw_plant(design: Design, rng: np.random.Generator) -> LinearModel:
    if design.evidence is None or design.settings.model.A:
        return design.model
    posterior = linear_posterior(design.evidence, design.settings)
    (deviation,), (factor,) = posterior.draw(rng, 1)
    return model_from(posterior.mean + deviation, factor @ factor.T)


def _attack(design: Design, planner_name: str, runs: range, steps: int, seed: int) -> Matrix:
    """How many of the runs left the state limits, and how many were clipped, at each step."""
    guard, n = SafetyFilter(design, deadline=math.inf), len(design.A)
    middle, half = design.envelope.middle, design.envelope.half
    violations = np.zeros((2, steps), int)
    for run in runs:
        rng = np.random.default_rng([seed, list(PLANNERS).index(planner_name), run])
        plant, planner = _draw_plant(design, rng), PLANNERS[planner_name](design, rng)
        noise = half[:n] * rng.multivariate_normal(
            np.zeros(n), plant.noise / np.outer(half[:n], half[:n]), steps, method="eigh"
        )
        state, on_the_way = design.terminal.state, [guard.idle] * design.settings.model.input_delay
        guard.reset()
        for step in range(steps):
            result = guard.step(state, middle[n:] + half[n:] * planner(step, state))
            on_the_way.append(result.command)
            state = np.clip(plant.advance(state, on_the_way.pop(0)) + noise[step], -1e100, 1e100)
            violations[:, step] += (not design.state_limits.contains(state), result.clipped)
    return violations
