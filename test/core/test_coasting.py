"""A speed that idle leaves as it is gets braked, though no position is among the states."""

from dataclasses import replace

import numpy as np
import pytest
from loop import SLIDER, Loop
from plants import Linear
from test_unasked import learned, linear, nominal, wind_down

from pmpsc_ros.core.errors import SettingsError
from pmpsc_ros.core.settings.speeds import speeds_of

PUSHED = Linear([[1.0]], [[0.1]], [0.003], {"v": (-1, 1), "a": (-2, 2)})
PEDAL = Linear([[1, 0.1], [0, 0.7]], [[0], [0.3]], [0.003, 0.003], {"v": (-1, 1), "a": (-0.6, 0.6), "u": (-2, 2)})
MIXED = Linear(np.eye(2), 0.1 * np.eye(2), [0.003] * 2, dict.fromkeys(("height", "v", "lift", "a"), (-1, 1)))
STRONGER = replace(PUSHED, B=1.03 * PUSHED.B)


def nonlinear(plant, **changes):
    return plant.design(filter="nonlinear", **changes)


BOTH = pytest.mark.parametrize("make", [linear, nonlinear])


@pytest.mark.parametrize("make", [linear, learned, nonlinear, nominal])
@pytest.mark.parametrize("ask", [None, [2.0], [-0.01]])
def test_a_speed_beyond_its_limit_is_braked_into_it(make, ask):
    loop = Loop(PUSHED if make is nominal else STRONGER, make(PUSHED), [1.6]).run(14, ask)
    assert loop.states.min() > 0.6 and loop.states[4:].max() <= 1.0 and loop.certified[-1]


@BOTH
@pytest.mark.parametrize(
    ("plant", "changes"),
    [(PUSHED, {}), (replace(PUSHED, delay=3), {}), (PUSHED, {"limits.a.rate": 1.5}), (PEDAL, {})],
    ids=["plain", "delayed", "rated", "lagged"],
)
def test_the_end_brings_it_to_rest_without_reversing(make, plant, changes):
    loop = Loop(plant, make(plant, **changes), [0.9, 0][: plant.n]).run(5)
    loop.supervisor.wind_down()
    assert loop.run(30).states[:, 0].min() > -0.02 and not plant.outside(loop.states).any()
    assert wind_down(loop, None) == 0 and abs(loop.x[0]) < 0.02


@BOTH
def test_braking_it_breaks_no_limit_that_holds(make):
    loop = Loop(PEDAL, make(PEDAL), [-1.8, 0], seed=0).run(40)
    assert 0.45 < loop.states[:, 1].max() <= 0.6 and -1 < loop.x[0] < 0


@BOTH
@pytest.mark.parametrize("ask", [None, [0.0, 1.0]])
def test_a_position_outside_its_fence_stays_while_a_speed_is_braked(make, ask):
    loop = Loop(MIXED, make(MIXED), [1.3, 1.5]).run(30, ask)
    assert loop.states[:, 0] == pytest.approx(1.3, abs=0.01) and -0.02 < loop.x[1] <= 1


@BOTH
def test_a_speed_below_its_minimum_is_not_driven_up(make):
    assert not Loop(PUSHED, make(PUSHED, **{"limits.v.min": 0.4}), [0.1]).run(20).sent.any()


def test_the_setting_overrules_the_names():
    assert not Loop(PUSHED, PUSHED.design(**{"state.speeds": ""}), [1.6]).run(20).sent.any()
    assert Loop(SLIDER, SLIDER.design(**{"state.speeds": ["p"]}), [1.6]).run(20).x[0] <= 1
    with pytest.raises(SettingsError, match=r"`state\.speeds`: `a` is no state"):
        PUSHED.settings(**{"state.speeds": ["a"]})


@pytest.mark.parametrize(
    ("names", "fields", "speeds"),
    [
        ("x vx", "", "vx"),
        ("yaw_rate valve", "", "yaw_rate"),
        ("wheel_speed_left width", "", "wheel_speed_left"),
        ("u v", "", ""),
        ("a b", "twist.twist.linear.x pose.pose.position.x", "a"),
        ("v q", "position[speed_joint] velocity[j]", "q"),
    ],
)
def test_fields_and_then_names_tell_a_speed(names, fields, speeds):
    plant = replace(MIXED, limits=dict.fromkeys([*names.split(), "c", "d"], (-1, 1)))
    assert speeds_of(plant.settings(**{"state.fields": fields.split()})) == tuple(speeds.split())
