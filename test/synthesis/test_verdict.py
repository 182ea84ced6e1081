"""The verdict, `validate` and `stress`, on plants whose faults are known."""

from dataclasses import replace

import numpy as np
import pytest
from plants import BASE, CART, Linear, patient, write_csv

from pmpsc_ros import PmpscError
from pmpsc_ros.core.design.parts import Finding, Margins, Verdict
from pmpsc_ros.core.recording import Recording, Stretch
from pmpsc_ros.recordings import load_recording
from pmpsc_ros.synthesis import make_design, retune, update_design, validate

SLOW = Linear([[0.98]], [[0.02]], [0.001], {"v": (-0.5, 0.5), "u": (-1, 1)})


def drive(plant, steps, seed=0, sensor=0.0, size=1.0, noise=None, hold=5):
    """Open loop, under random steps."""
    rng = np.random.default_rng(seed)
    commands = np.repeat(rng.uniform(-size, size, (steps // hold, plant.m)), hold, axis=0)
    states = [np.zeros(plant.n)]
    for command in commands:
        states.append(plant.step(states[-1], command, rng, noise))
    readings = states + sensor * rng.standard_normal((steps + 1, plant.n))
    return Recording(f"drive {seed}", (Stretch(readings, commands),))


def measured(recording, read):
    (stretch,) = recording.stretches
    return Recording("measured", (Stretch(read(stretch.states), stretch.commands),))


def findings(design):
    return {finding.code: finding for finding in design.verdict.findings}


def test_a_pass_has_survived_an_attack():
    design = make_design(BASE.settings(), [BASE.record()])
    assert (
        design.verdict.level == "pass" and "hostile planners broke a limit at 0." in findings(design)["attack"].message
    )


def test_sensor_noise_is_named_and_fails_the_tube_that_it_breaks():
    design = make_design(SLOW.settings(tube={"method": "calibrated"}), [drive(SLOW, 5000, sensor=0.01)])
    guard, rng, x, outside = patient(design), np.random.default_rng(1), np.zeros(1), []
    for _ in range(500):
        x = SLOW.step(x, guard.step(x + 0.01 * rng.standard_normal(1), [1.0]).command, rng)
        outside.append(SLOW.outside(x))
    assert np.mean(outside) > 0.2 and findings(design)["attack"].severity == "fail"
    assert "`v` 0.01" in findings(design)["sensor_noise"].message and "missing" not in str(design.verdict)

    retuned = retune(design, design.settings.updated({"limits.v.max": 0.45}))
    assert retuned.verdict.level == "fail" and "sensor_noise" in findings(retuned)
    result = validate(design, [drive(SLOW, 500, 1, sensor=0.01)])
    assert not result.passed and "own verdict is `fail`" in result.reasons[-1]


def test_a_differenced_velocity_is_no_nonlinearity():
    def read(states):
        position = states[:, 0] + 0.002 * np.random.default_rng(0).standard_normal(len(states))
        return np.column_stack([position, np.diff(position, prepend=position[0]) / 0.1])

    roomy = replace(CART, std=[1e-4, 0.005], limits={"p": (-0.5, 0.5), "v": (-1.5, 1.5), "f": (-6, 6)})
    found = findings(make_design(roomy.settings(tube={"method": "calibrated"}), [measured(roomy.record(600), read)]))
    assert "`v` from `p`" in found["differenced"].message and not {"nonlinear", "coloured"} & set(found)


def test_a_lag_is_no_delay():
    limits = {"v": (-3, 3), "push": (-3, 3), "u": (-3, 3)}
    lagging = Linear([[0.8, 0.2], [0, 0.6]], [[0.02], [0.4]], [0.003, 1e-5], limits)
    settings = Linear([[0.8]], [[0.2]], [0.003], {"v": (-3, 3), "u": (-3, 3)}).settings()
    found = findings(make_design(settings, [measured(drive(lagging, 600, size=3, hold=3), lambda x: x[:, :1])]))
    assert "`u` 0." in found["lag"].message and "delay" not in found


def test_a_refusal_says_which_motion_to_record():
    with pytest.raises(PmpscError, match=r"Record `\w+` from -\S+ to \S+ \(so far -0.0") as refusal:
        make_design(BASE.settings(), [drive(BASE, 100, size=0.02)])
    assert "calibrated" not in str(refusal.value)


def test_a_design_from_which_no_filter_can_be_built_is_refused():
    limits = {f"s{index}": (-1, 1) for index in range(25)}
    large = Linear(0.5 * np.eye(20), np.tile(np.eye(5), (4, 1)), np.full(20, 0.001), limits)
    with pytest.raises(PmpscError, match="Shorten `horizon`"):
        large.design(horizon=500)


def test_validation_checks_the_inputs_promise_too():
    plant = replace(BASE, limits={**BASE.limits, "w": (-np.inf, np.inf)})
    result = validate(plant.design(), [drive(replace(plant, std=[0.009, 0.2]), 1000)])
    assert result.coverage >= 0.98 and result.input_coverage < 0.5 and not result.passed
    assert "`w_cmd` would be clipped" in result.reasons[0]


def test_validation_seldom_fails_an_exact_slow_plant():
    plant = Linear([[0.998, 0], [0, 0.5]], [[0], [0.5]], [0.002, 0.01], {"a": (-1, 1), "b": (-9, 9), "u": (-1, 1)})
    design = plant.design()
    assert sum(not validate(design, [drive(plant, 3000, seed)]).passed for seed in range(30)) <= 2


def test_validation_repeats_a_failed_verdict_and_knows_the_designs_own_data():
    own = BASE.record()
    design = make_design(BASE.settings(), [own])
    assert "100% of these same steps" in validate(design, [own]).notes[0]
    assert not validate(design, [BASE.record(seed=1)]).notes
    failed = replace(design, verdict=Verdict((Finding("no_response", "fail", "nothing moved."),)))
    assert not validate(failed, [BASE.record(seed=1)]).passed


@pytest.mark.parametrize("pole", [0.0, 0.1, 0.5])
def test_real_kicks_on_a_fast_plant_stay_in_or_count_against_the_coverage(tmp_path, pole):
    plant = Linear([[pole]], [[1 - pole]], [0.005], {"v": (-1, 1), "u": (-1.5, 1.5)})
    kicked = drive(
        plant,
        3000,
        size=0.1,
        noise=lambda rng: rng.standard_normal(1) + 120 * rng.choice([-1, 0, 1], p=[0.02, 0.96, 0.02]),
    )
    read = load_recording(write_csv(tmp_path / "a.csv", plant.settings(), kicked), plant.settings())
    assert bool(read.glitches) == (pole == 0)  # only then is a kick just like a glitch
    result = validate(plant.design(), [read])
    assert not result.passed and result.coverage == pytest.approx(
        validate(plant.design(), [kicked]).coverage, abs=0.005
    )


@pytest.mark.parametrize("steps", [400, 60_000])
def test_trimmed_copies_of_a_drive_count_once(steps):
    (whole,) = drive(BASE, steps).stretches
    copies = [Recording(f"cut {i}", (Stretch(whole.states[i:-i], whole.commands[i:-i]),)) for i in (1, 9)]
    design = make_design(BASE.settings(), [Recording("whole", (whole,))])
    again = update_design(design, copies)
    assert again.evidence.count == steps and "count once" in str(again.verdict)
    assert update_design(design, [drive(BASE, 100, 1)]).evidence.count == steps + 100


def test_stress_pools_its_steps():
    stress = pytest.importorskip("pmpsc_ros.learning.stress", exc_type=ImportError)
    design = BASE.design()
    weak = replace(design, margins=Margins(design.margins.noise * [0.8, 0.8, 1, 1], design.margins.model))
    rates = stress.stress(weak, runs=50, steps=100).planners["corner"]["state"]
    assert 0.03 < rates.pooled < 0.05 and not rates.passed


def test_a_nonlinear_design_is_validated_and_stressed():
    design = make_design(BASE.settings(filter="nonlinear"), [drive(BASE, 400, sensor=0.01)])
    assert validate(design, [drive(BASE, 400, 1, sensor=0.01)]).passed
    assert not validate(design, [drive(BASE, 400, 1, sensor=0.05)]).passed
    stress = pytest.importorskip("pmpsc_ros.learning.stress", exc_type=ImportError)
    assert stress.stress(design, runs=8, steps=40).passed
    assert not stress.stress(stress.without_margins(design), runs=8, steps=40).passed
