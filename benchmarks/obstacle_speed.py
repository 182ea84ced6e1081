"""What obstacles add to a step, and how that grows with the size of a scan, a cloud or a grid."""

from __future__ import annotations

import math
import tracemalloc
from dataclasses import replace
from time import perf_counter

import numpy as np
from report import header, row
from rooms.runs import design_of, guard_of

from pmpsc_ros import Cloud, Grid, SafetyFilter
from pmpsc_ros.core.world.readings import Reading
from pmpsc_ros.mobile.base import DISC, RECTANGLE, Base, Lidar, Robot
from pmpsc_ros.mobile.drivers import HOSTILE, Hostile
from pmpsc_ros.mobile.room import Room, random_room

BEAMS, STEPS = 1080, 200
CIRCLING = np.array([0.4, 0.9])


def _without_obstacles(robot: Robot) -> SafetyFilter:
    design = design_of(robot)
    changes = {name: None for name in design.settings.given if name.startswith(("body.", "obstacles."))}
    return SafetyFilter(replace(design, settings=design.settings.updated(changes)), deadline=math.inf)


def _timed(guard: SafetyFilter, steps: list) -> np.ndarray:
    """Each step's least time of three passes, in ms. The steps are (reading or None, state, proposal)."""
    times = np.full(len(steps), np.inf)
    for _ in range(3):
        guard.reset()
        for index, (reading, state, proposal) in enumerate(steps):
            began = perf_counter()
            if reading is not None:
                guard.observe(reading)
            guard.step(state, proposal)
            times[index] = min(times[index], 1e3 * (perf_counter() - began))
    return times


def _episode(guard: SafetyFilter, robot: Robot, seed: int, hostile: bool, beams: int = BEAMS) -> tuple[list, list]:
    """The steps of a run in a room, and their results."""
    base, room, driver = Base(robot, seed), random_room(seed), Hostile(HOSTILE[seed], robot.top, seed)
    steps, results = [], []
    guard.reset()
    for _ in range(STEPS):
        scan = Lidar(beams).scan(room, base.state, base.rng)
        steps.append((scan, base.measure(), driver(base.state, scan) if hostile else CIRCLING))
        guard.observe(scan)
        results.append(guard.step(*steps[-1][1:]))
        base.step(results[-1].command)
    return steps, results


def _against_none() -> None:
    print(f"`observe` and `step` with {BEAMS} beams, and a step of the same design without a body, which passes:\n")
    header("robot", "planner", "steps", "share", "median (ms)", "p99 (ms)", "without (ms)", "ratio of medians")
    for name, robot in (("disc", DISC), ("long rectangle", RECTANGLE)):
        guard, bare = guard_of(design_of(robot)), _without_obstacles(robot)
        for hostile in (False, True):
            times, plain, passed = [], [], []
            for seed in range(len(HOSTILE)):
                steps, results = _episode(guard, robot, seed, hostile)
                times += [*_timed(guard, steps)]
                plain += [
                    *_timed(bare, [(None, step[1], one.command) for step, one in zip(steps, results, strict=True)])
                ]
                passed += [not one.modified for one in results]
            kinds = {"all": np.full(len(passed), True), "passed": np.array(passed), "changed": ~np.array(passed)}
            for kind, chosen in kinds.items() if hostile else [("all", kinds["all"])]:
                median, tail, without = *np.quantile(np.array(times)[chosen], [0.5, 0.99]), np.median(plain)
                planner = "hostile" if hostile else "circles"
                row(name, planner, kind, f"{chosen.mean():.0%}", median, tail, without, median / without)


def _cloud(room: Room, state: np.ndarray, count: int) -> Cloud:
    """Walls from the floor to 2 m, all round."""
    angles = np.linspace(-math.pi, math.pi, 1000, endpoint=False)
    ends = room.ranges(state[:2], angles + state[2]) * np.exp(1j * angles)
    points = np.broadcast_arrays(ends.real, ends.imag, np.linspace(0, 2, count // 1000)[:, None])
    return Cloud(np.stack(points, axis=-1).reshape(-1, 3).astype(np.float32))


def _growth() -> None:
    print("\nThe disc, circling. The memory is the most that a run takes beyond the filter's own:\n")
    header("reading", "size", "median (ms)", "worst (ms)", "memory (MB)")
    guard, room = guard_of(design_of(DISC)), random_room(0)
    usual, _ = _episode(guard, DISC, 0, False)

    def measure(kind: str, size: int, steps: list[tuple[Reading, np.ndarray, np.ndarray]]) -> None:
        times = _timed(guard, steps)
        tracemalloc.start()
        _timed(guard, steps[:10])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        row(kind, f"{size:,}", np.median(times), times.max(), f"{peak / 1e6:.2f}")

    for beams in (360, BEAMS, 3 * BEAMS, 10 * BEAMS):
        measure("scan, beams", beams, _episode(guard, DISC, 0, False, beams)[0])
    for count in (30_000, 300_000, 2_000_000):
        measure("cloud, points", count, [(_cloud(room, x, count), x, u) for _, x, u in usual[:8]])
    for side in (200, 2000, 5000):
        grid = Grid(np.zeros((side, side), np.int8), 0.05, (-side / 40, -side / 40, 0.0))
        measure("grid, cells", side**2, [(grid, x, u) for _, x, u in usual[:8]])


def main() -> None:
    _against_none()
    _growth()
