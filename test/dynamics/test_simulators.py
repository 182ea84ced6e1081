"""A quick part of `make bench ARGS=simulators`."""

import itertools
import math
import sys
from pathlib import Path

import numpy as np
import pytest

from pmpsc_ros import SafetyFilter
from pmpsc_ros.synthesis import make_design

sys.path.append(str(Path(__file__).resolve().parents[2] / "benchmarks"))
from simulators import SECONDS, simulated
from simulators.planners import record
from simulators.trial import attack, drive
from simulators.twins import Boat, DoublePendulum


@pytest.mark.parametrize(
    ("case", "package"),
    [("cartpole_differenced", "mujoco"), ("cartpole_missing", "mujoco"), ("car_5_30", "vehiclemodels")],
)
def test_a_minute_of_data_keeps_a_simulated_robot_inside_and_leaves_it_room(case, package):
    pytest.importorskip(package)
    plant = simulated(case)
    design = make_design(plant.settings, [record(plant, SECONDS, seed=0)])
    found = attack(plant, design, runs=2)
    assert design.verdict.level != "fail"
    assert found.violations <= 0.02 and found.certified >= 0.95 and found.unchanged >= 0.95 and found.reach >= 0.8


@pytest.mark.parametrize(("kind", "learned_from", "replayed"), [(Boat, 1, 0), (DoublePendulum, 2, 3)])
def test_one_real_recording_keeps_a_twin_inside(recordings, kind, learned_from, replayed):
    twin = kind(replayed)
    found = attack(twin, make_design(twin.settings, [twin.recordings[learned_from]]), runs=1)
    assert found.violations <= 0.02 and found.certified >= 0.9


@pytest.mark.parametrize("learned_from", [0, 1])
def test_the_boat_holds_most_of_a_speed_limit_that_its_thrust_can_exceed(recordings, learned_from):
    boat = Boat(replayed=1 - learned_from)
    guard = SafetyFilter(make_design(boat.settings, [boat.recordings[learned_from]]), deadline=math.inf)
    log = drive(boat, guard, lambda *_: itertools.repeat(np.array([20.0, 0.0])), runs=3)
    held = log["first"][:, 100:].mean() / boat.state_high[0]
    print(f"the boat holds {held:.0%} of its speed limit")
    assert held >= 0.85 and log["outside"].mean() <= 0.02 and not log["unchanged"].all()
