"""A design's check of itself."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import ndtri

from ..core.arrays import Matrix, Vector
from ..core.design import Design
from ..core.design.modes import integrators
from ..core.design.parts import Evidence, Finding, Verdict
from .regression import Posterior, held_out_residuals, quoted, regressors, residuals
from .validation import coverage

FALSE_ALARMS = 1e-3
WEAK_EXCITATION = 0.03
MAX_DELAY_TRIED = 10
MAX_PRODUCTS = 2000
MAX_NAMED = 3


def check_design(design: Design, posterior: Posterior | None, margins: Matrix, guessed: Sequence[str]) -> Verdict:
    """`margins` are the scaled ones to hold the held-out error against. `guessed` states have no known range."""
    findings = list(_check_idle(design))
    evidence = design.evidence
    if evidence is None:
        return Verdict(
            (Finding("unchecked", "note", "the model is taken as given; no recording has checked it."), *findings)
        )

    found = coverage(design, [held_out_residuals(design.model, posterior, evidence.samples)], margins)
    promised = design.settings.probability.state
    severity = "note" if found.share >= promised else "warn" if found.at_best >= promised else "fail"
    message = (
        f"the tube covers {found.share:.1%} of {len(found.inside)} held-out steps; {promised * 100:.6g}% is promised."
    )
    if severity != "note":
        message += f" The error of `{min(design.state_limits.names, key=found.by_limit.__getitem__)}` leaves it most."
    findings.insert(0, Finding("coverage", severity, message))

    # States that the model predicts exactly have only rounding errors, which mean nothing.
    errors = residuals(design.model, evidence.samples) / design.envelope.half[: len(design.A)]
    noisy = errors.std(axis=0) > 1e-7
    if noisy.any() and len(errors) > 30:
        names = [name for name, keep in zip(design.state_names, noisy, strict=True) if keep]
        standard = ((errors - errors.mean(axis=0)) / np.maximum(errors.std(axis=0), 1e-7))[:, noisy]
        findings += _check_noise(design, names, standard)
        findings += _check_linearity(design, evidence, names, standard)
        findings += _check_delay(design, evidence, noisy)
    if design.settings.tube.method == "calibrated":
        misfit = any(finding.code in ("coloured", "nonlinear", "delay") for finding in findings)
        message = (
            "a `calibrated` tube holds only for motion like the recording's. For a planner that you do not trust, "
            "use `filter: nonlinear`."
        )
        findings.append(Finding("calibrated", "warn" if misfit else "note", message))
    if posterior is not None:
        findings += _check_excitation(design, evidence, posterior, errors)
        findings += _check_ranges(design, evidence, guessed)
    for source in evidence.sources:
        if source.glitches:
            findings.append(
                Finding("glitches", "note", f"{source.name}: {source.glitches} sensor glitches were left out.")
            )
        findings += [Finding("recording", "note", f"{source.name}: {note}") for note in source.notes]
    return Verdict(tuple(findings), found.share)


def _check_idle(design: Design) -> Iterator[Finding]:
    for name, idle in zip(design.input_names, design.settings.idle, strict=True):
        (low, high), (left_low, left_high) = design.settings.limit(name), design.tightened[name]
        if name in design.settings.held or left_low <= idle <= left_high:
            continue
        if low <= idle <= high and not design.falls:
            fate, severity = "a robot at rest gets it without a certificate", "note"
        else:
            fate, severity = "a silent planner will not get it", "warn"
        yield Finding(
            "idle",
            severity,
            f"the idle command of `{name}`, {idle:g}, is outside what the tube leaves ({left_low:.3g} to "
            f"{left_high:.3g}), so {fate}. Widen `limits.{name}`, or set `command.idle` or `command.hold`.",
        )


def _lag_one(series: Matrix) -> Vector:
    centred = series - series.mean(axis=0)
    return np.clip((centred[1:] * centred[:-1]).sum(axis=0) / np.maximum((centred**2).sum(axis=0), 1e-300), -0.99, 0.99)


def _variance_factor(first: Vector, second: Vector) -> Matrix:
    """How much serial correlation widens the sample correlation of two series with these lag-1 correlations."""
    product = np.maximum(np.outer(first, second), 0)
    return (1 + product) / (1 - product)


def _check_noise(design: Design, names: Sequence[str], standard: Matrix) -> Iterator[Finding]:
    tube, count = design.settings.tube, len(standard)
    assumed = tube.method != "calibrated"
    correlation = _lag_one(standard)
    worst = int(np.abs(correlation).argmax())
    if abs(correlation[worst]) > max(0.2, 4 / math.sqrt(count)):
        advice = " This tube assumes white noise; use `filter: nonlinear`, which does not."
        message = (
            f"the residuals are coloured: that of `{names[worst]}` has a "
            f"lag-1 autocorrelation of {correlation[worst]:.2f}."
        )
        yield Finding("coloured", "warn" if assumed else "note", message + advice * assumed)
    kurtosis = (standard**4).mean(axis=0) - 3
    worst = int(kurtosis.argmax())
    if kurtosis[worst] > max(1.0, 6 * math.sqrt(24 / count)):
        assumed &= tube.noise == "gaussian"
        advice = " This tube assumes Gaussian noise; use `tube.noise: chebyshev`."
        message = (
            f"the residuals are heavy-tailed: that of `{names[worst]}` reaches "
            f"{np.abs(standard[:, worst]).max():.1f} sigma (excess kurtosis {kurtosis[worst]:.1f})."
        )
        yield Finding("heavy_tails", "warn" if assumed else "note", message + advice * assumed)


def _check_linearity(design: Design, evidence: Evidence, names: Sequence[str], standard: Matrix) -> Iterator[Finding]:
    """Tests each product of two signals, and each cube, as one more regressor."""
    signals = evidence.samples[:, : -len(design.A)]
    signals = (signals - signals.mean(axis=0)) / np.maximum(signals.std(axis=0), 1e-300)
    size = signals.shape[1]
    terms: list[tuple[int, ...]] = [(i,) * power for power in (2, 3) for i in range(size)]
    terms += [(i, i + gap) for gap in range(1, size) for i in range(size - gap)][:MAX_PRODUCTS]
    basis = np.linalg.qr(np.column_stack([np.ones(len(signals)), signals]))[0]
    extra = np.column_stack([signals[:, term].prod(axis=1) for term in terms])
    extra, left = extra - basis @ (basis.T @ extra), standard - basis @ (basis.T @ standard)
    sizes = np.linalg.norm(extra, axis=0)
    extra *= (sizes > 1e-6) / np.maximum(sizes, 1e-6)
    # The sandwich variance, since real noise grows with the motion.
    variance = np.maximum(extra.T**2 @ left**2, 1e-12) * _variance_factor(_lag_one(extra), _lag_one(left))
    plain = (left**2).mean(axis=0) * _variance_factor(_lag_one(extra), _lag_one(left)) + 1e-12
    scores = np.abs(extra.T @ left) / np.sqrt(np.minimum(variance, 2 * plain))
    hits = [
        column
        for column in np.argsort(-scores.max(axis=0))
        if scores[:, column].max() > -ndtri(FALSE_ALARMS / 2 / scores.size)
    ]
    if hits:
        signal_names, covered = design.settings.signal_names, design.settings.tube.nonlinear != "none"
        found = [
            f"`{names[column]}` depends on `{'*'.join(signal_names[i] for i in terms[scores[:, column].argmax()])}`"
            for column in hits[:MAX_NAMED]
        ]
        advice = (
            " More data will shrink a linear tube but not this error. "
            "Use `filter: nonlinear`, keep those limits narrow, or set `tube.nonlinear`."
        )
        message = f"the plant is nonlinear: {'; '.join(found)}."
        yield Finding("nonlinear", "note" if covered else "warn", message + advice * (not covered))


def estimate_delay(samples: Matrix, n: int, current: int, noisy: Vector) -> tuple[int, float]:
    """The delay that fits best, and the share by which it cuts the residuals' geometric mean."""
    stretch = np.r_[0, np.cumsum((samples[1:, :n] != samples[:-1, -n:]).any(axis=1))]
    reach = min(MAX_DELAY_TRIED, len(samples) // len(np.unique(stretch)) // 3)
    shifts = range(-min(current, reach), reach + 1)
    rows = np.arange(reach, len(samples) + shifts[0])
    rows = rows[stretch[rows - reach] == stretch[rows - shifts[0]]]
    if len(rows) < 3 * samples.shape[1]:
        return current, 0.0
    scaled = (samples - samples.mean(axis=0)) / np.maximum(samples.std(axis=0), 1e-300)
    sizes = {}
    for shift in shifts:
        known = regressors(np.hstack([scaled[rows, :n], scaled[rows - shift, n:-n], scaled[rows, -n:]]), n)
        targets = scaled[rows, -n:][:, noisy]
        left = targets - known @ np.linalg.lstsq(known, targets, rcond=None)[0]
        sizes[shift] = float(np.log(np.maximum(left.std(axis=0), 1e-12)).mean())
    best = min(sizes, key=sizes.__getitem__)
    return current + best, 1 - math.exp(sizes[best] - sizes[0])


def _check_delay(design: Design, evidence: Evidence, noisy: Vector) -> Iterator[Finding]:
    current = design.settings.model.input_delay
    delay, gain = estimate_delay(evidence.samples, len(design.A), current, noisy)
    if gain > max(0.05, 10 / len(evidence.samples)):
        yield Finding(
            "delay",
            "warn",
            f"the command seems to act after a delay of {delay} steps, not {current}: that cuts the residuals by "
            f"{gain:.0%}. Set `model.input_delay: {delay}`.",
        )


def _check_excitation(design: Design, evidence: Evidence, posterior: Posterior, errors: Matrix) -> Iterator[Finding]:
    n, half = len(design.A), design.envelope.half
    doubt = np.linalg.norm(posterior.root[1:], axis=1)
    # Each signal's spread that no other explains.
    alone = 1 / np.maximum(doubt * math.sqrt(evidence.count) * half, 1e-300)
    if weak := [
        name for name, share in zip(design.settings.signal_names, alone, strict=True) if share < WEAK_EXCITATION
    ]:
        yield Finding(
            "excitation",
            "warn",
            f"weak excitation: {quoted(weak)} varied independently by under {WEAK_EXCITATION:.0%} of the half range. "
            "Record while each command steps by itself.",
        )
    widening = _variance_factor(_lag_one(evidence.samples[:, n:-n]), _lag_one(errors))
    uncertainty = np.outer(doubt[n:], np.sqrt(np.diag(posterior.noise))) * np.sqrt(widening)
    certainty = (np.abs(design.B.T) / np.maximum(uncertainty, 1e-300)).max(axis=1)
    if idle := [name for name, score in zip(design.input_names, certainty, strict=True) if score < 3]:
        yield Finding(
            "no_response",
            "fail",
            f"the recordings show no clear response to {quoted(idle)}, so the filter cannot rely on it. Was the "
            "actuator saturated or off, or is the field wrong? Record again with moderate commands.",
        )


def _check_ranges(design: Design, evidence: Evidence, guessed: Sequence[str]) -> Iterator[Finding]:
    far = []
    for index, name in enumerate(design.settings.signal_names):
        (low, high), seen = design.settings.limit(name), (evidence.low[index], evidence.high[index])
        beyond = [gap for gap in (seen[0] - low, high - seen[1]) if math.isfinite(gap)]
        if max(beyond, default=0) > seen[1] - seen[0]:
            far.append(f"`{name}` (recorded {seen[0]:.3g} to {seen[1]:.3g}, allowed {low:.3g} to {high:.3g})")
        if name in guessed and integrators(design.A)[index]:
            message = f"nothing bounds `{name}`. The data show it as a pure integrator, so the tube holds at any value."
            yield Finding("unlimited", "note", message)
        elif name in guessed:
            yield Finding(
                "unlimited",
                "warn",
                f"nothing bounds `{name}`. The tube holds while it stays within {design.envelope.low[index]:.3g} to "
                f"{design.envelope.high[index]:.3g}. Set `limits.{name}`, or leave it out of the state.",
            )
    if far:
        more = f" and {len(far) - 2 * MAX_NAMED} more" if len(far) > 2 * MAX_NAMED else ""
        yield Finding(
            "extrapolation",
            "warn",
            f"limits reach far outside what was recorded: {', '.join(far[: 2 * MAX_NAMED])}{more}. "
            "The model is a guess there; record that motion, or narrow the limits.",
        )
