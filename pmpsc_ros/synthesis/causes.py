"""Why a linear model's residuals are not white noise, as a richer model of the same data explains them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np

from ..core.design import Design
from ..core.design.nonlinear_model import NonlinearModel
from ..core.design.parts import Finding
from .regression import quoted
from .twins import NonlinearTwin

CODES = ("differenced", "sensor_noise", "lag", "missing_state")
SYMPTOMS = ("coloured", "nonlinear", "delay")
NOISY = 0.4
"""A sensor matters once its noise is this share of what the linear model takes for the plant's."""
WHOLE_STEP = 0.85
"""A lag that passes on this share of its input in one step is a delay."""
MAX_NAMED = 4


def explained(design: Design, twin: NonlinearTwin, findings: Sequence[Finding]) -> list[Finding]:
    """`findings`, with causes in place of the symptoms that they account for."""
    causes = [*_sensors(design, twin), *_hidden(design, twin.model)]
    codes = {cause.code for cause in causes}
    gone = {"coloured"} if causes else set()
    if codes & {"lag", "missing_state"}:
        gone.add("delay")
    if causes and _is_linear(twin.model):
        gone.add("nonlinear")
    if "delay" in {finding.code for finding in findings} - gone and _delays(design, twin.model):
        gone.add("coloured")
    return [*(finding for finding in findings if finding.code not in gone), *causes]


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


def _delays(design: Design, model: NonlinearModel) -> bool:
    return any(rate >= WHOLE_STEP for _, rate in _lag_rates(design, model))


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
