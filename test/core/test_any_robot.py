"""Random plants, limits, faults and planners, in any order."""

import math
from functools import cache

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule
from loop import Loop
from plants import Linear, patient
from scipy.linalg import block_diag
from scipy.special import ndtr
from test_solvers import Faulty

from pmpsc_ros.core.errors import SynthesisError

AXES = ("speed", "forward", "position", "fenced", "cart")
ROBOTS = 25


def axis(kind, rng):
    """A, B, noise, the states' limits, and a rest that may lie in a margin or outside."""
    pole, top, place = rng.uniform(0.3, 0.9), rng.uniform(0.5, 1.5), rng.choice([0.0, 0.6, 0.999, 1.1, -1.0])
    if kind in ("speed", "forward"):
        return [[pole]], [1 - pole], [0.01], [(-top * (kind == "speed"), top)], [0.0]
    if kind == "position":
        return [[pole]], [1 - pole], [0.005], [(-top, top)], [place * top]
    pole, gain = (1.0, 0.1) if kind == "cart" else (pole, 1 - pole)
    return (
        [[1, 0.05 + 0.05 * pole], [0, pole]],
        [0.05 * gain, gain],
        [0.001, 0.005],
        [(-top, top), (-1, 1)],
        [place * top, 0],
    )


@cache
def robot(seed):
    """The plant, its designs with the full and with lowered limits, and a state at which it rests."""
    rng = np.random.default_rng(seed)
    kinds = [AXES[seed % len(AXES)], *rng.choice(AXES, rng.integers(2))]
    a, b, noise, limits, rest = zip(*(axis(kind, rng) for kind in kinds), strict=True)
    named = {f"x{index}": limit for index, limit in enumerate(limit for part in limits for limit in part)}
    named |= {f"u{index}": (-2, 2) for index in range(len(kinds))}
    delay = int(rng.choice([0, 0, 2]))
    plant = Linear(block_diag(*a), block_diag(*b).T, np.concatenate(noise), named, delay=delay)
    changes = {
        "command.hold": [f"u{index}" for index, kind in enumerate(kinds) if kind == "position"],
        "horizon": int(rng.choice([10, 30])),
        "smoothing": int(rng.choice([0, 5])),
    }
    designs = [plant.design(**changes)]
    try:
        designs.append(plant.design(**changes, **{"limits.x0.max": 0.5 * plant.high[0]}))
    except SynthesisError:
        designs.append(designs[0])
    return plant, designs, np.concatenate(rest)


class AnyRobot(RuleBasedStateMachine):
    """Until a planner first asks for motion the plant has no noise, so that rest is exact."""

    @initialize(seed=st.integers(0, ROBOTS - 1))
    def park(self, seed):
        self.plant, self.designs, self.rest = robot(seed)
        self.solver = type("Own", (Faulty,), {})
        self.loop = Loop(self.plant, patient(self.designs[0], solver=self.solver), self.rest)
        self.risks, self.asked = [], False
        self.run(1, None)

    def run(self, ticks, ask):
        for _ in range(ticks):
            before = self.loop.x
            (result,), design = self.loop.run(1, ask).results, self.loop.supervisor.guard.design
            assert design.input_limits.contains(result.command)
            if not self.asked:
                assert np.abs(self.loop.x - self.rest).max() < 1e-12, result
            if result.certified:
                assert design.state_limits.contains(before)
                self.risks.append(self.risk(design.state_limits))

    def risk(self, limits):
        """The chance, given the true state, that a limit is broken when this tick's command has acted."""
        plant, mean = self.plant, self.loop.x
        if not plant.delay:
            return float(not limits.contains(mean))
        covariance = np.zeros((plant.n, plant.n))
        for command in self.loop.in_flight:
            mean, covariance = plant.step(mean, command), plant.A @ covariance @ plant.A.T + np.diag(plant.std**2)
        return ndtr(limits.excess(mean) / np.sqrt(np.diag(limits.rows @ covariance @ limits.rows.T))).sum()

    @rule(ticks=st.integers(1, 12), planner=st.sampled_from(["idle", "silent", "garbage"]))
    def leave_alone(self, ticks, planner):
        asks = {"idle": self.loop.supervisor.guard.idle, "silent": None, "garbage": [math.nan] * self.plant.m}
        self.run(ticks, asks[planner])

    @rule(ticks=st.integers(5, 40), seed=st.integers(0, 100))
    def attack(self, ticks, seed):
        if self.loop.ticks > 20:
            self.asked, self.loop.rng, planner = (
                True,
                np.random.default_rng([seed, self.loop.ticks]),
                self.plant.hostile(seed),
            )
            self.run(ticks, lambda tick: planner(tick, None))

    @rule(fault=st.sampled_from(["none", "none", "lost", "garbage", "slow"]))
    def change_sensor(self, fault):
        self.loop.sense = {
            "none": lambda x: x,
            "lost": lambda x: None,
            "garbage": lambda x: x * math.nan,
            "slow": lambda x: None if self.loop.ticks % 3 else x,
        }[fault]

    @rule(fault=st.sampled_from([None, None, "throws", "lies"]))
    def break_solver(self, fault):
        self.solver.fault = fault

    @rule(which=st.integers(0, 1))
    def change_limits(self, which):
        self.loop.supervisor.offer(patient(self.designs[which], solver=self.solver))

    @rule()
    def reset(self):
        self.loop.supervisor.reset()

    @rule()
    def stall(self):
        if not self.asked:
            self.loop.ticks += 20

    def teardown(self):
        expected = 0.02 * len(risks := getattr(self, "risks", []))
        assert sum(risks) <= expected + 3 * math.sqrt(expected) + 1


TestAnyRobot = AnyRobot.TestCase
TestAnyRobot.settings = settings(max_examples=100, stateful_step_count=30)
