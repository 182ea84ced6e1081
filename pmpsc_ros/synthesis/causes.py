"""Why a linear model's residuals are not white noise, as a richer model of the same data explains them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np

from ..core.design import Design
from ..core.design.nonlinear_model import NonlinearModel
from ..core.design.parts import Evidence, Finding
from .checks import estimate_delay
from .regression import quoted
from .twins import NonlinearTwin

HIDDEN = ("lag", "missing_state")
CODES = ("differenced", "sensor_noise", *HIDDEN)
SYMPTOMS = ("coloured", "nonlinear", "delay")
NOISY = 0.4
"""A sensor matters once its noise is this share of what the linear model takes for the plant's."""
WHOLE_STEP = 0.85
"""A lag that passes on this share of its input in one step is a delay."""
NEGLIGIBLE = 0.25
"""Of a command's largest effect in one step."""
TAIL = 3
MAX_NAMED = 4


def explained(design: Design, evidence: Evidence, twin: NonlinearTwin, findings: Sequence[Finding]) -> list[Finding]:
    """`findings`, with causes in place of the symptoms that they account for."""
    causes, gone = [*_sensors(design, twin), *_hidden(design, twin.model)], set()
    if any(finding.code == "delay" for finding in findings):
        waits, lingers = _command_timing(design, evidence)
        if waits and not lingers:  # the richer model's hidden states only imitate the delay
            causes, gone = [cause for cause in causes if cause.code not in HIDDEN], {"coloured"}
        elif not waits and any(cause.code in HIDDEN for cause in causes):
            gone.add("delay")
    if causes and all(cause.code != "missing_state" for cause in causes):
        gone.add("coloured")
    if (causes or gone) and _is_linear(twin.model):
        gone.add("nonlinear")
    return [*(finding for finding in findings if finding.code not in gone), *causes]


def _command_timing(design: Design, evidence: Evidence) -> tuple[bool, bool]:
    """Whether a command does nothing at first, as with a delay, and whether its effect outlasts a step, as with a lag."""
    n, samples = len(design.A), evidence.samples
    stretch = np.r_[0, np.cumsum((samples[1:, :n] != samples[:-1, -n:]).any(axis=1))]
    delay = estimate_delay(samples, n, design.settings.model.input_delay, np.ptp(samples[:, -n:], axis=0) > 0)[0]
    shift = delay - design.settings.model.input_delay
    backs = range(shift + TAIL + 1)
    rows = np.arange(len(backs), len(samples))
    rows = rows[stretch[rows] == stretch[rows - len(backs)]]
    if shift <= 0 or len(rows) < 3 * len(backs) * samples.shape[1]:
        return True, False
    scaled = (samples - samples.mean(axis=0)) / np.maximum(samples.std(axis=0), 1e-300)
    known = np.hstack([*(scaled[rows - back, n:-n] for back in backs), scaled[rows, :n], np.ones((len(rows), 1))])
    weights = np.linalg.lstsq(known, scaled[rows, -n:], rcond=None)[0][: -n - 1].reshape(len(backs), -1)
    shares = weights @ weights[shift] / max(weights[shift] @ weights[shift], 1e-300)
    return bool(shares[0] < NEGLIGIBLE), bool(shares[shift + 1 :].sum() > NEGLIGIBLE)


def _is_linear(model: NonlinearModel) -> bool:
    bends = {sum(model.sizes) + index for index, kind in enumerate(model.bend_kinds) if kind != "lin"}
    terms = (term for term, weight in zip(model.terms, model.weights, strict=True) if weight)
    return all(len(term) <= 1 and bends.isdisjoint(term) for term in terms)


def _sensors(design: Design, twin: NonlinearTwin) -> Iterator[Finding]:
    names, sensor = design.state_names, twin.model.sensor
    if twin.differenced:
        pairs = ", ".join(
            f"`{names[pair.rate]}` from `{names[pair.position]}`" for pair in twin.differenced[:MAX_NAMED]
        )
        yield Finding(
            "differenced",
            "warn",
            f"a velocity is differenced from a noisy position ({pairs}), so it lags and its noise is not white. "
            "Use `filter: nonlinear`, which estimates it.",
        )
    shares = np.where(np.isinf(sensor), 0.0, sensor) / np.sqrt(np.maximum(np.diag(design.model.noise), 1e-300))
    positions = {pair.position for pair in twin.differenced}
    if noisy := [int(index) for index in np.argsort(-shares) if shares[index] > NOISY and index not in positions]:
        sizes = ", ".join(f"`{names[index]}` {sensor[index]:.2g}" for index in noisy[:MAX_NAMED])
        yield Finding(
            "sensor_noise",
            "warn",
            f"the readings carry sensor noise ({sizes}), which this filter takes for motion, and which biases its "
            "model. Use `filter: nonlinear`, which tells the two apart.",
        )


def _lag_rates(design: Design, model: NonlinearModel) -> list[tuple[str, float]]:
    """For each hidden lag, its input and the share of the gap that it closes in a step."""
    rest = model.start_rows @ np.r_[design.terminal.state, 1.0]
    kept = np.diag(model.jacobians(rest, design.terminal.input)[0])[len(model.sensor) :]
    matches = (re.fullmatch(r"(.*)_lag\d*", name) for name in model.hidden)
    return [(match[1], float(1 - share)) for match, share in zip(matches, kept, strict=True) if match]


def _hidden(design: Design, model: NonlinearModel) -> Iterator[Finding]:
    if lags := {name: rate for name, rate in _lag_rates(design, model) if 0 < rate < WHOLE_STEP}:
        times = [f"`{name}` {-design.dt / np.log(1 - rate):.2g} s" for name, rate in lags.items()]
        yield Finding(
            "lag",
            "warn",
            f"a command acts through a lag ({', '.join(times[:MAX_NAMED])}), such as an actuator's or an inner "
            "loop's. Add what lags to the state, or use `filter: nonlinear`, which learns it.",
        )
    for kind, what in (("rate", "the rate of"), ("disturbance", "a slow disturbance on")):
        if names := [match[1] for name in model.hidden if (match := re.fullmatch(rf"(.*)_{kind}\d*", name))]:
            yield Finding(
                "missing_state",
                "warn",
                f"the state lacks {what} {quoted(names[:MAX_NAMED])}. Add it, or use `filter: nonlinear`, which "
                "estimates it.",
            )
