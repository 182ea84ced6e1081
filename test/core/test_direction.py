"""`command.keep_direction`: a correction slows the robot along the path that it was asked to take."""

import copy

import numpy as np
import pytest
from plants import BASE, Linear, patient

FILTERS = pytest.mark.parametrize("kind", ["probabilistic", "nonlinear"])
KEEP = {"command.keep_direction": True}
RATES = {"limits.v_cmd.rate": 1.0, "limits.w_cmd.rate": 4.0}
TABLE = Linear(np.eye(2), 0.1 * np.eye(2), [0.002] * 2, dict.fromkeys(("x", "y", "vx", "vy"), (-1, 1)))


@FILTERS
@pytest.mark.parametrize("more", [{}, RATES, {"constraints": ["abs(v) + 0.3*abs(w) <= 0.5"]}, {"smoothing": 4}])
def test_a_turning_radius_is_kept_at_nearly_the_full_speed(kind, more):
    guard, plain = (patient(BASE.design(filter=kind, **more, **keep)) for keep in (KEEP, {}))
    for wanted in ([1.0, 0.5], [0.8, -1.0], [-30.0, 4.0]):
        states, results = BASE.drive(guard, lambda *_, wanted=wanted: wanted, 60, seed=0, start=[0, 0])
        sent = np.array([result.command for result in results])
        assert np.median(sent[:, 0] / sent[:, 1]) == pytest.approx(wanted[0] / wanted[1], rel=1e-3)
        speed, turning = states[20:].mean(axis=0)
        assert turning == pytest.approx(speed * wanted[1] / wanted[0], rel=0.05, abs=0.02)
        assert np.mean([result.certified for result in results]) > 0.95 and BASE.outside(states).mean() <= 0.02
        assert results[-1].status == "corrected" and results[-1].binding and results[-1].proposed.tolist() == wanted
        bent = BASE.drive(plain, lambda *_, wanted=wanted: wanted, 60, seed=0, start=[0, 0])[0]
        used = [np.abs(guard.design.state_limits.rows @ run[20:].mean(axis=0)).max() for run in (states, bent)]
        assert used[0] > min(0.42, 0.95 * used[1])


@FILTERS
def test_a_safe_proposal_still_passes_bit_for_bit(kind):
    result = patient(BASE.design(filter=kind, **KEEP)).step([0, 0], [0.1 + 0.2, -0.7])
    assert result.command.tolist() == [0.1 + 0.2, -0.7] and (result.status, result.modified) == ("passed", False)


@FILTERS
def test_the_robot_stops_at_a_fence_and_does_not_slide_along_it(kind):
    states, results = TABLE.drive(patient(TABLE.design(filter=kind, **KEEP)), lambda *_: [0.8, 0.2], 60, 0, [0, 0])
    assert states[-1, 0] > 0.93 and states[-1, 1] == pytest.approx(states[-1, 0] / 4, abs=0.06)
    assert TABLE.outside(states).mean() <= 0.02 and np.mean([result.certified for result in results]) > 0.95


def test_a_forward_only_base_still_turns_on_the_spot():
    guard = patient(BASE.design(**KEEP, **{"limits.v_cmd.min": 0.0}))
    results = BASE.drive(guard, lambda *_: [-1e-6, 1.0], 10, start=[0, 0])[1]
    assert results[-1].command == pytest.approx([0, 1], abs=0.01)


@pytest.mark.parametrize(("kind", "tolerance"), [("probabilistic", 2e-3), ("nonlinear", 0.05)])
@pytest.mark.parametrize("more", [{}, RATES, {"constraints": ["norm(v, 0.4*w) <= 0.45"]}])
@pytest.mark.parametrize("wanted", [[0.9, 0.5], [3.0, 1.0], [0.7, 0.45], [0.2, 0.1]])
def test_the_jacobian_agrees_with_finite_differences(kind, tolerance, more, wanted):
    guard = patient(BASE.design(filter=kind, **KEEP, **more))
    x = BASE.drive(guard, lambda *_: [0.9, 0.5], 25, start=[0, 0])[0][-1]
    sent = [copy.deepcopy(guard).step(x, wanted + step).command for step in 1e-4 * np.vstack([np.eye(2), -np.eye(2)])]
    guard.step(x, wanted)
    assert guard.jacobian() == pytest.approx(np.subtract(sent[:2], sent[2:]).T / 2e-4, abs=tolerance)
