import math
import pickle
import time

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from plants import BASE, CART, HOIST, PENDULUM, Linear, patient, shipped_car
from reference import Reference

from pmpsc_ros import PmpscError, SafetyFilter
from pmpsc_ros.car import drivers
from pmpsc_ros.car.dynamics import Car
from pmpsc_ros.car.identification import car_design
from pmpsc_ros.core.errors import ShapeError, SynthesisError
from pmpsc_ros.core.solvers import Daqp, ScreenedDaqp, Solver

PLANTS = pytest.mark.parametrize("plant", [BASE, CART, PENDULUM, HOIST], ids=["base", "cart", "pendulum", "hoist"])


def assert_plan_is_safe(guard, result):
    """Checks the stored plan from the design's public numbers alone."""
    design, (states, inputs) = guard.design, guard.plan()
    scale = design.envelope.half[: len(design.A)]
    assert np.abs((states[0] - result.nominal_state) / scale).max() < 1e-9
    assert np.abs((design.model.advance(states[:-1], inputs) - states[1:]) / scale).max() < 1e-8
    assert design.state_limits.shrunk(design.state_margins).contains(states[1:])
    assert design.input_limits.shrunk(design.input_margins).contains(inputs)


def test_a_safe_proposal_passes_bit_for_bit():
    guard, proposal = patient(BASE.design()), np.array([0.1 + 0.2, -1 / 3])
    result = guard.step([0.1, 0.2], proposal)
    assert result.command.tobytes() == proposal.tobytes()
    assert (result.certified, result.modified, result.status, result.restart) == (True, False, "passed", "start")
    assert result.nominal_state.tolist() == [0.1, 0.2]


def test_the_nominal_state_follows_the_model_and_is_set_only_at_a_reset():
    design = BASE.design()
    guard, u = patient(design), np.array([0.2, 0.1])
    guard.step([0.1, 0.2], u)
    assert guard.step([0.14, 0.2], u).nominal_state == pytest.approx(BASE.step(np.array([0.1, 0.2]), u))
    guard.reset()
    result = guard.step([0.3, 0.0], u)
    assert (result.nominal_state.tolist(), result.restart) == ([0.3, 0.0], "reset")


def test_changing_a_result_or_an_argument_afterwards_does_not_change_the_filter():
    design = CART.design()
    clean, abused, x = patient(design), patient(design), np.zeros(2)
    for _ in range(30):
        state, proposal = x.copy(), np.array([2.0])
        expected, result = clean.step(x, [2.0]), abused.step(state, proposal)
        assert result.command.tolist() == expected.command.tolist()
        for array in (state, proposal, result.command, result.nominal_state):
            array[:] = np.nan
        assert abused.predicted_state().tolist() == clean.predicted_state().tolist()
        x = CART.step(x, expected.command)


@PLANTS
@pytest.mark.parametrize("seed", range(3))
def test_each_correction_is_within_a_hundredth_of_the_least(plant, seed):
    design = plant.design()
    guard, reference, planner = patient(design), Reference(design), plant.hostile(seed)
    rng, x = np.random.default_rng(seed), design.terminal.state
    for step in range(50):
        proposal = planner(step, x)
        result = guard.step(x, proposal)
        assert_plan_is_safe(guard, result)
        least = np.linalg.norm(reference.command(result.nominal_state, x, proposal) - proposal)
        assert np.linalg.norm(result.correction) == pytest.approx(least, abs=0.01)
        assert result.modified or least < 1e-4
        x = plant.step(x, result.command, rng)


def test_the_back_off_costs_less_than_a_hundredth_where_a_chance_coupling_magnifies_it():
    design = car_design(1)  # one of its learned couplings is tiny
    guard, reference, sensitivities = patient(design), Reference(design), []
    for make in drivers.HOSTILE.values():
        for seed in range(2):
            car, driver = Car(seed), make(seed)
            guard.reset()
            for _ in range(100):
                x = car.state[:5]
                result = guard.step(x, proposal := driver(x))
                if abs(result.correction[1]) > 1:
                    least = np.linalg.norm(reference.command(result.nominal_state, x, proposal) - proposal)
                    assert np.linalg.norm(result.correction) == pytest.approx(least, abs=0.01)
                    sensitivities += [np.abs(rule.dual_value).max() for rule in reference.problem.constraints]
                car.step(result.command)
    assert max(sensitivities) > 5e5


@pytest.mark.parametrize("make_driver", [*drivers.HOSTILE.values(), drivers.reckless])
def test_the_cars_corrections_are_within_a_hundredth_of_the_least(make_driver):
    design = shipped_car()
    guard, reference, car, driver = patient(design), Reference(design), Car(1), make_driver(1)
    for _ in range(60):
        x, proposal = car.state[:5], driver(car.state)
        result = guard.step(x, proposal)
        least = np.linalg.norm(reference.command(result.nominal_state, x, proposal) - proposal)
        assert np.linalg.norm(result.correction) == pytest.approx(least, abs=0.01)
        car.step(result.command)


def test_no_step_falls_back_where_a_learned_model_leaves_only_a_sliver_of_plans():
    guard = patient(shipped_car(1))
    for seed in range(12):
        car, driver = Car(seed), drivers.slalom(seed)
        guard.reset()
        for _ in range(100):
            result = guard.step(car.state[:5], driver(car.state))
            assert result.status == "corrected"
            car.step(result.command)


def test_a_proposal_just_inside_the_boundary_passes_and_one_just_outside_does_not():
    design, x = CART.design(), np.array([0.78, 0.85])
    (edge,) = Reference(design).command(x, x, np.array([2.0]))
    assert -1.5 < edge < 1.5
    assert not patient(design).step(x, [edge - 1e-3]).modified
    assert patient(design).step(x, [edge + 1e-3]).command == pytest.approx([edge], abs=0.01)


def test_named_constraints_hold_and_are_reported_as_binding():
    design = BASE.design(constraints=["v + 0.15*w <= 0.55", "v_cmd - w_cmd <= 1"])
    states, results = BASE.drive(patient(design), lambda *_: [0.6, 1.2], 40)
    assert (states @ [1, 0.15]).max() == pytest.approx(design.tightened["v + 0.15*w <= 0.55"][1], abs=1e-5)
    assert results[-1].binding == "v + 0.15*w <= 0.55"
    _, results = BASE.drive(patient(design), lambda *_: [1.0, -2.0], 40, seed=0)
    assert max(result.command @ [1, -1] for result in results) <= 1


def test_weights_decide_which_input_gives_way():
    def correction(weights):
        design = BASE.design(constraints=["v + w <= 0.3"], **{"command.weights": weights})
        return patient(design).step([0, 0], [0.8, 0.8]).correction

    first, second = correction([10, 1]), correction([1, 10])
    assert first[1] / first[0] == pytest.approx(100, rel=0.05)
    assert second[0] / second[1] == pytest.approx(100, rel=0.05)


@PLANTS
def test_no_step_loses_its_plan_after_a_hundred_sigma(plant):
    design = plant.design()
    guard, rng, x, planner = patient(design), np.random.default_rng(0), design.terminal.state, plant.hostile(2)
    for step in range(150):
        result = guard.step(x, planner(step, x))
        assert_plan_is_safe(guard, result)
        assert design.input_limits.contains(result.command)
        assert result.restart == ("start" if step == 0 else "")
        kick = 100 * plant.std * (np.arange(plant.n) == 1) * -np.sign(x[0] - design.terminal.state[0])
        x = plant.step(x, result.command, rng) + kick * (step == 40)
    assert result.certified


@given(
    st.integers(0, 10**6),
    st.integers(1, 4),
    st.integers(1, 3),
    st.integers(1, 20),
    st.sampled_from(["steady", "origin", "invariant", "settling"]),
)
def test_on_any_plant_a_certified_step_has_a_safe_plan_and_no_plan_is_ever_lost(seed, n, m, horizon, terminal):
    rng = np.random.default_rng(seed)
    a = rng.standard_normal((n, n))
    a *= rng.uniform(0.5, 1.2) / np.abs(np.linalg.eigvals(a)).max()
    limits = {f"s{i}": (-rng.uniform(0.5, 2), rng.uniform(0.5, 2)) for i in range(n + m)}
    plant = Linear(a, rng.standard_normal((n, m)) / 2, np.full(n, 0.002), limits).in_units(
        10.0 ** rng.integers(-3, 4, n + m)
    )
    try:
        design = plant.design(horizon=horizon, **{"terminal.set": terminal})
    except SynthesisError:
        assume(False)
    guard, x, planner = patient(design), design.terminal.state, plant.hostile(seed)
    for step in range(40):
        result = guard.step(x, planner(step, x) * rng.choice([1, 1, 1e4]))
        assert_plan_is_safe(guard, result)
        assert result.certified and design.input_limits.contains(result.command)
        x = plant.step(x, result.command)


class Faulty(Solver):
    """A real solver that goes wrong on request."""

    fault = None

    def __init__(self, programme):
        self._real, self._size = Daqp(programme), programme.rows.shape

    def reset(self):
        self._real.reset()

    def solve(self, lower, upper, seconds):
        if self.fault == "throws":
            raise RuntimeError("broken")
        if self.fault == "late":
            time.sleep(0.21)
        wrong = {"lies": np.zeros(self._size[1]), "nan": np.full(self._size[1], np.nan), "shape": np.zeros(3)}
        if self.fault in wrong:
            return wrong[self.fault], np.ones(self._size[0])
        return None if self.fault == "fails" else self._real.solve(lower, upper, seconds)


@pytest.mark.parametrize("fault", ["throws", "fails", "lies", "nan", "shape", "late"])
def test_a_faulty_solver_falls_back_on_the_stored_plan_for_as_long_as_it_takes(fault, monkeypatch):
    design = PENDULUM.design()
    guard, x = SafetyFilter(design, solver=Faulty, deadline=0.2), np.zeros(2)
    for _ in range(3):
        x = PENDULUM.step(x, guard.step(x, [6.0]).command)
    stored = guard.plan()[1]
    monkeypatch.setattr(Faulty, "fault", fault)
    for step in range(2 if fault == "late" else 200):
        result = guard.step(x, [6.0])
        assert (result.status, result.certified) == ("backup", True)
        assert step >= 29 or result.command == pytest.approx(stored[step + 1])
        assert_plan_is_safe(guard, result)
        assert not guard.jacobian().any()
        x = PENDULUM.step(x, result.command)
    monkeypatch.setattr(Faulty, "fault", None)
    assert guard.step(x, [6.0]).status == "corrected"


def test_a_lying_solver_cannot_start_a_certificate(monkeypatch):
    monkeypatch.setattr(Faulty, "fault", "lies")
    result = SafetyFilter(CART.design(), solver=Faulty).step([0.9, 0.4], [2.0])
    assert not result.certified and result.command[0] < 0


@PLANTS
def test_osqp_goes_through_the_same_check_and_reaches_the_limits(plant):
    design = plant.design(solver="osqp")
    guard, x, statuses, states = patient(design), design.terminal.state, [], []
    for _ in range(60):
        result = guard.step(x, plant.high[plant.n :])
        assert result.certified
        assert_plan_is_safe(guard, result)
        statuses.append(result.status)
        states.append(x := plant.step(x, result.command))
    assert statuses.count("corrected") >= 30
    assert np.abs((states - design.envelope.middle[: plant.n]) / design.envelope.half[: plant.n]).max() > 0.75


@PLANTS
def test_the_shortcuts_and_the_screening_do_not_change_the_commands(plant):
    design = plant.design()
    runs = [
        plant.drive(patient(design, **options), plant.hostile(2), 150, seed=0)[1]
        for options in ({}, {"shortcut": False}, {"solver": ScreenedDaqp})
    ]
    for results in zip(*runs, strict=True):
        assert len({result.modified for result in results}) == 1
        assert np.ptp([result.command for result in results], axis=0).max() < 2e-3


def test_a_careful_driver_never_needs_the_solver():
    guard, car, driver = (
        patient(shipped_car(), solver=type("Broken", (Faulty,), {"fault": "throws"})),
        Car(),
        drivers.careful(),
    )
    for _ in range(300):
        result = guard.step(car.state[:5], driver(car.state))
        assert result.status == "passed"
        car.step(result.command)


@pytest.mark.parametrize("garbage", [math.nan, math.inf, -math.inf, 1e300])
def test_garbage_never_reaches_the_actuator_and_does_no_lasting_harm(garbage):
    guard, x, u = patient(BASE.design()), [0.0, 0.0], [0.1, 0.1]
    result = guard.step([garbage, 0], u)
    assert (result.command.tolist(), result.certified) == ([0, 0], False)
    result = guard.step(x, [0.1, garbage])
    assert (result.command.tolist(), result.status, result.certified, result.modified) == (
        [0, 0],
        "proposal_unusable",
        True,
        True,
    )
    result = guard.step([0, garbage], u)
    assert (result.command.tolist(), result.status, result.certified) == ([0, 0], "state_unusable", False)
    assert guard.step(x, u).status == "passed"


def test_a_far_proposal_gets_the_limit_and_leaves_the_other_input_alone():
    result = patient(BASE.design()).step([0, 0], [1e5, 0.3])
    assert result.command == pytest.approx([BASE.design().tightened["v_cmd"][1], 0.3], abs=1e-4)
    assert result.proposed.tolist() == [1e5, 0.3] and result.certified


@pytest.mark.parametrize(
    ("state", "proposal", "word"), [([0], [0, 0], "state"), ([0, 0], 0.0, "proposal"), ([0, 0], ["a", "b"], "proposal")]
)
def test_a_wrong_length_is_named_and_never_broadcast(state, proposal, word):
    with pytest.raises(ShapeError, match=word):
        patient(BASE.design()).step(state, proposal)


@pytest.mark.parametrize(
    ("plant", "start"),
    [
        (BASE, [0.51, 0]),
        (BASE, [3, -5]),
        (CART, [1.5, 1.5]),
        (CART, [0.95, 0.9]),
        (HOIST, [2, 0, 3]),
        (PENDULUM, [0.35, 0.2]),
    ],
)
def test_a_start_without_a_plan_is_steered_back_and_only_then_certified(plant, start):
    states, results = plant.drive(patient(plant.design()), lambda *_: plant.high[plant.n :], 120, start=start)
    first = next(index for index, result in enumerate(results) if result.certified)
    assert first > 0 and results[first].restart == "recovery"
    assert {result.status for result in results[:first]} == {"recovering"}
    assert not plant.outside(states[first - 1 :]).any()


def test_recovery_does_not_break_one_limit_to_mend_another():
    states, _ = BASE.drive(patient(BASE.design()), lambda *_: [1.0, 2.0], 20, start=[3, 0])
    assert states[:, 1].max() <= 1.5 and states[0, 0] == pytest.approx(0.7 * 3 - 0.3, abs=0.02)


def test_a_robot_that_does_not_fit_its_model_loses_the_certificate():
    wrong = Linear(BASE.A, 1.8 * BASE.B, BASE.std, BASE.limits)
    _, results = wrong.drive(patient(BASE.design()), lambda *_: [1.0, 0.0], 100, seed=0)
    assert {result.status for result in results[10:]} == {"model_mismatch"}
    assert not any(result.certified for result in results[10:])


@PLANTS
def test_a_robot_that_fits_its_model_keeps_it(plant):
    _, results = plant.drive(patient(plant.design()), plant.hostile(1), 3000, seed=0)
    assert all(result.certified for result in results)


@pytest.mark.parametrize("delay", [1, 3])
def test_a_delayed_plant_keeps_its_promise(delay):
    plant = Linear(CART.A, CART.B, CART.std, CART.limits, delay=delay)
    guard = patient(plant.design())
    runs = [plant.drive(guard, plant.hostile(seed), 80, seed=seed) for seed in range(60)]
    states = np.array([run[0] for run in runs])
    assert plant.outside(states).mean() <= 0.02 and np.abs(states).max() > 0.9
    assert np.mean([result.tube_use <= 1 for run in runs for result in run[1]]) >= 0.98
    assert runs[0][1][0].nominal_state.tolist() == guard.design.terminal.state.tolist()
    assert plant.outside(plant.drive(patient(CART.design()), plant.hostile(0), 80, seed=0)[0]).any()


def test_a_mode_that_no_input_reaches_still_has_a_terminal_set():
    plant = Linear([[0.9, 0.2], [0, 0.95]], [[0.2], [0]], [0.005, 0.005], {"a": (-1, 1), "b": (-1, 1), "u": (-2, 2)})
    design = plant.design()
    states, results = plant.drive(patient(design), lambda *_: [2.0], 80, start=[0, 0.8])
    assert design.terminal.kind == "settling" and all(result.certified for result in results)
    assert 0.9 < states[:, 0].max() <= 1


@pytest.mark.parametrize(("plant", "proposal"), [(CART, [2.0]), (CART, [0.5]), (PENDULUM, [3.0])])
def test_smoothing_cuts_the_rate_at_the_boundary_threefold_with_the_same_guarantee(plant, proposal):
    rates = []
    for steps in (0, 10):
        states, results = plant.drive(patient(plant.design(smoothing=steps)), lambda *_: proposal, 400, seed=0)
        rates.append(np.sqrt(np.mean(np.diff([result.command for result in results], axis=0) ** 2)))
        assert all(result.certified for result in results) and plant.outside(states).mean() <= 0.02
        assert np.abs(states[:, 0]).max() > 0.85 * plant.high[0]
    print("rate of change:", rates, rates[0] / rates[1])
    assert rates[0] > 3 * rates[1]


def test_smoothing_leaves_safe_commands_alone_and_never_reverses_a_stop():
    plan = [[0.2, 1.0], [-0.3, -1.0]] * 5 + [[1.0, 0.0]] * 30 + [[0.0, 0.0]] * 5
    _, results = BASE.drive(patient(BASE.design(smoothing=10)), lambda step, _: plan[step], len(plan))
    assert [result.modified for result in results[:10] + results[-5:]] == [False] * 15


@pytest.mark.parametrize("smoothing", [0, 6])
def test_the_jacobian_matches_finite_differences(smoothing):
    design = HOIST.design(constraints=["lift + trim <= 5"], smoothing=smoothing)
    guard, rng, x, ranks = patient(design), np.random.default_rng(0), design.terminal.state, set()
    with pytest.raises(PmpscError):
        guard.jacobian()
    for step in range(60):
        proposal, before = (
            rng.uniform([0, -1], [4.5, 3.5]) if step % 20 < 12 else np.array([2.0, 1.0]),
            pickle.dumps(guard),
        )
        command = guard.step(x, proposal).command
        ahead, behind = (
            np.transpose(
                [(pickle.loads(before).step(x, proposal + h * axis).command - command) / h for axis in np.eye(2)]
            )
            for h in (1e-4, -1e-4)
        )
        if np.abs(ahead - behind).max() < 1e-4:  # the active set is the same on both sides
            assert guard.jacobian() == pytest.approx(ahead, abs=1e-3)
            ranks.add(np.linalg.matrix_rank(ahead, 0.05))
        x = HOIST.step(x, command, rng)
    assert ranks >= {1, 2}
