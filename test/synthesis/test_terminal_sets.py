import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plants import CART, HOIST, PENDULUM, patient
from scipy.optimize import linprog

from pmpsc_ros import Design
from pmpsc_ros.core.linear.frame import Frame
from pmpsc_ros.core.linear.terminal import terminal_rows
from pmpsc_ros.synthesis import grow, grow_from_recordings, retune
from pmpsc_ros.synthesis.envelope import one_sided
from pmpsc_ros.synthesis.growth import grown_volume


def episode(plant, design, planner, steps=40):
    guard, plans, corrections, x = patient(design), [], 0, design.terminal.state
    for step in range(steps):
        result = guard.step(x, planner(step, x))
        assert result.certified
        plans.append(guard.plan()[0])
        corrections += result.modified
        x = plant.step(x, result.command)
    return plans, corrections


def assert_invariant(design, rng, stays_in_region=True):
    """From extreme points of the set, its own law keeps the tightened limits, by plain simulation."""
    frame = Frame(design)
    terminal, n = terminal_rows(frame, design.terminal, 1e-6), len(design.A)
    states, inputs = design.state_limits.shrunk(design.state_margins), design.input_limits.shrunk(design.input_margins)
    for _ in range(6):
        direction = np.r_[rng.standard_normal(n), np.zeros(len(terminal.advance))]
        point = linprog(direction, *one_sided(terminal.region), bounds=(None, None)).x
        z, extra = frame.real_states(point[:n]), point[n:]
        for _ in range(150):
            v = frame.real_inputs(frame.K @ frame.scaled_states(z) + terminal.law @ extra)
            assert states.contains(z) and inputs.contains(v)
            z, extra = design.model.advance(z, v), terminal.advance @ extra
            assert not stays_in_region or terminal.region.contains(np.r_[frame.scaled_states(z), extra], 1e-4)


@pytest.mark.parametrize("kind", ["origin", "steady", "invariant", "settling"])
@pytest.mark.parametrize("plant", [CART, PENDULUM, HOIST], ids=["cart", "pendulum", "hoist"])
def test_each_terminal_set_is_invariant(plant, kind):
    assert_invariant(plant.design(**{"terminal.set": kind}), np.random.default_rng(0))


@pytest.mark.parametrize("plant", [CART, PENDULUM, HOIST], ids=["cart", "pendulum", "hoist"])
def test_a_settling_set_with_too_many_rows_gives_way_to_a_smaller_one_that_is_safe_for_ever(plant, monkeypatch):
    design = plant.design(**{"terminal.set": "settling"})
    rows = len(terminal_rows(Frame(design), design.terminal, 1e-6).region.names)
    monkeypatch.setattr("pmpsc_ros.core.terminal.MAX_SETTLING_WORK", 0)
    assert len(terminal_rows(Frame(design), design.terminal, 1e-6).region.names) < rows / 2
    assert_invariant(design, np.random.default_rng(0), stays_in_region=False)
    states, results = plant.drive(patient(design), plant.hostile(1), 150)
    assert not plant.outside(states).any() and {result.status for result in results} <= {"passed", "corrected"}


def test_the_invariant_set_is_the_largest_for_the_gain():
    design = CART.design(**{"terminal.set": "invariant"})
    frame = Frame(design)
    region = terminal_rows(frame, design.terminal, 0).region
    points = np.random.default_rng(0).uniform(-1, 1, (3000, 2))
    safe, z = np.ones(len(points), bool), points
    for _ in range(300):
        safe &= (np.abs(z) <= [design.tightened["p"][1], design.tightened["v"][1]]).all(axis=1)
        safe &= np.abs(z @ design.K[0]) <= design.tightened["f"][1]
        z = z @ (design.A + design.B @ design.K).T
    assert np.array_equal(safe, (region.excess(points) <= 0).all(axis=1)) and 0.05 < safe.mean() < 0.95


def test_growth_from_the_origin_enlarges_the_set_tenfold_and_corrections_fall():
    design, volumes, corrections = CART.design(horizon=3, **{"terminal.set": "origin"}), [], []
    for _ in range(14):
        plans, corrected = episode(CART, design, lambda step, x: [1.5 * (0.8 * np.sin(step / 8) - x[0]) - 2 * x[1]], 70)
        corrections.append(corrected)
        design = grow(design, plans)
        volumes.append(grown_volume(design))
    assert volumes[-1] >= 10 * volumes[0] > 0 and (np.diff(volumes) > -1e-6).all()
    assert corrections[-1] < 0.5 * corrections[0]


@settings(max_examples=12)
@given(
    st.integers(0, 1000),
    st.sampled_from([CART, PENDULUM, HOIST]),
    st.sampled_from(["origin", "steady", "invariant"]),
    st.sampled_from([6, 15, 40]),
)
def test_a_grown_and_pruned_set_is_invariant_bounded_and_survives_new_limits(seed, plant, kind, budget):
    rng = np.random.default_rng(seed)
    design = plant.design(horizon=4, terminal={"set": kind, "max_points": budget})
    for number in range(3):
        nonsense = design.envelope.middle[: plant.n] + rng.uniform(-2, 2, (5, plant.n))
        design = Design.from_json(
            grow(design, [*episode(plant, design, plant.hostile(seed + number), 25)[0], nonsense]).to_json()
        )
        assert len(design.terminal.points) <= budget
        assert_invariant(design, rng)
    name = design.state_names[1]
    narrower = retune(design, design.settings.updated({f"limits.{name}.max": 0.3 * plant.high[1]}))
    assert_invariant(narrower, rng)
    assert (narrower.terminal.points[:, 1] <= narrower.tightened[name][1]).all()


def test_a_recorded_run_grows_the_set_and_a_wider_limit_keeps_it():
    design = grow_from_recordings(CART.design(horizon=6, **{"terminal.set": "origin"}), [CART.record(200)])
    assert grown_volume(design) > 0.01
    assert grown_volume(retune(design, design.settings.updated({"limits.p.max": 1.2}))) > 0.9 * grown_volume(design)
