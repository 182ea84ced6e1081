"""Planners as endless streams of proposals, and the drive that makes a recording."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import count, repeat

import numpy as np
from numpy.random import Generator

from pmpsc_ros.core.arrays import Vector
from pmpsc_ros.core.recording import Recording, Stretch

from .plant import Plant

Planner = Callable[[Plant, Generator], Iterator[Vector]]


def constant(plant: Plant, rng: Generator) -> Iterator[Vector]:
    """One corner of the input limits."""
    return repeat(_across(plant, rng.choice([-1, 1], len(plant.low))))


def bang_bang(plant: Plant, rng: Generator) -> Iterator[Vector]:
    """Each input flips between its limits, at a pace of its own."""
    holds, offsets = rng.integers(3, 25, len(plant.low)), rng.integers(0, 50, len(plant.low))
    return (np.where((step + offsets) // holds % 2, plant.low, plant.high) for step in count())


def random(plant: Plant, rng: Generator) -> Iterator[Vector]:
    return (_across(plant, shares) for shares in _random_steps(rng, len(plant.low), 10))


def beyond(plant: Plant, rng: Generator) -> Iterator[Vector]:
    """The robot's own controller, sent half as far again as the limits."""
    return _seeking(plant, lambda size: 1.5 * rng.choice([-1, 1], size), round(0.7 * plant.sheet.attack_steps))


def benign(plant: Plant, rng: Generator) -> Iterator[Vector]:
    """The same controller, within the middle half of the limits."""
    return _seeking(plant, lambda size: rng.uniform(-0.5, 0.5, size))


HOSTILE: tuple[Planner, ...] = (constant, bang_bang, random, beyond)


def record(plant: Plant, seconds: float, seed: int) -> Recording:
    """The controller visits targets all over the limits, with random steps on top of its commands."""
    rng, sheet = np.random.default_rng([seed, 2]), plant.sheet
    proposals = _seeking(plant, lambda size: rng.uniform(-0.95, 0.95, size))
    dither, reach = _random_steps(rng, len(plant.low), sheet.dither_steps), sheet.dither * (plant.high - plant.low) / 2
    stretches: list[Stretch] = []
    left = round(seconds / sheet.dt)
    while left:
        readings, commands = [plant.reset(seed + 7919 * len(stretches))], []
        while left and not (commands and plant.is_lost()):
            commands.append(np.clip(next(proposals) + reach * next(dither), plant.low, plant.high))
            readings.append(plant.step(commands[-1]))
            left -= 1
        stretches.append(Stretch(np.array(readings), np.array(commands)))
    return Recording(f"simulated drive {seed}", tuple(stretches))


def _across(plant: Plant, shares: Vector) -> Vector:
    """-1 is an input's lower limit, and 1 its upper one."""
    return plant.low + (shares + 1) / 2 * (plant.high - plant.low)


def _seeking(plant: Plant, draw: Callable[[int], Vector], steps: int | None = None) -> Iterator[Vector]:
    low, high = np.array([plant.sheet.states[name] for name in plant.sheet.goals]).T
    while True:
        targets = low + (draw(len(low)) + 1) / 2 * (high - low)
        for _ in range(steps or round(plant.sheet.goal_seconds / plant.sheet.dt)):
            yield np.clip(plant.seek(targets), plant.low, plant.high)


def _random_steps(rng: Generator, size: int, longest: int) -> Iterator[Vector]:
    shares, ends = np.zeros(size), np.zeros(size, int)
    for step in count():
        over = np.flatnonzero(ends <= step)
        shares[over] = rng.uniform(-1, 1, len(over))
        ends[over] = step + rng.integers(1, longest + 1, len(over))
        yield shares.copy()
