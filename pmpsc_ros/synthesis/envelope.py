"""The box of states and inputs that the robot can be in while its limits hold."""

from __future__ import annotations

import numpy as np
from scipy.optimize import linprog

from ..core.arrays import Matrix, Vector
from ..core.design.limits import Polytope, limits_of
from ..core.design.parts import Envelope, Evidence, LinearModel
from ..core.errors import SettingsError
from ..core.settings import Settings

SETTLING_STEPS = 2000
DRIFT_STEPS = 30


def find_envelope(settings: Settings, model: LinearModel, evidence: Evidence | None) -> tuple[Envelope, list[str]]:
    """The envelope, and the states whose range in it is only a guess.

    A side without a limit is as far as the model lets the limited signals drive it. Where that has no
    end, as for a position, it is the recorded range made three times as wide.
    """
    boxes = [bounding_box(limits_of(settings, names)) for names in (settings.state.names, settings.command.names)]
    low, high = (np.concatenate(side) for side in zip(*boxes, strict=True))
    free = np.flatnonzero(~np.isfinite(high - low))
    if not len(free):
        return Envelope(low, high), []

    everything = np.arange(len(model.A))
    reach_low, reach_high = np.full(len(free), -np.inf), np.full(len(free), np.inf)
    for driven in (free, everything):
        if (bounds := _reach(model, driven, low, high, SETTLING_STEPS, settled=True)) is not None:
            reach_low, reach_high = np.maximum(reach_low, bounds[0, free]), np.minimum(reach_high, bounds[1, free])
    for position, state in enumerate(free.tolist()):  # one endless state must not spoil those that it does not drive
        upstream = _upstream(model.A, state, free)
        if (bounds := _reach(model, upstream, low, high, SETTLING_STEPS, settled=True)) is not None:
            reach_low[position] = max(reach_low[position], bounds[0, state])
            reach_high[position] = min(reach_high[position], bounds[1, state])
    endless = ~np.isfinite(reach_high)
    if evidence is None:
        drift = _reach(model, free, low, high, DRIFT_STEPS, settled=False)
        assert drift is not None
        guess_low, guess_high = drift[:, free]
    else:
        seen_low, seen_high = evidence.low[free], evidence.high[free]
        guess_low, guess_high = 2 * seen_low - seen_high, 2 * seen_high - seen_low
        # A learned integrator is stable or not by chance, and its reach means nothing.
        endless |= reach_high - reach_low > 10 * (guess_high - guess_low)
        reach_low, reach_high = np.minimum(reach_low, seen_low), np.maximum(reach_high, seen_high)
    reach_low, reach_high = np.where(endless, guess_low, reach_low), np.where(endless, guess_high, reach_high)
    width = np.where(reach_high > reach_low, reach_high - reach_low, 2.0)
    given_low, given_high = low[free], high[free]
    low[free] = np.where(np.isfinite(given_low), given_low, np.minimum(reach_low, given_high - width / 2))
    high[free] = np.where(np.isfinite(given_high), given_high, np.maximum(reach_high, low[free] + width / 2))
    return Envelope(low, high), [settings.state.names[state] for state in free[endless]]


def _upstream(a: Matrix, state: int, free: Vector) -> Vector:
    """`state`, and the free states that act on it."""
    found = np.array([state])
    while len(more := np.union1d(found, free[(a[np.ix_(found, free)] != 0).any(axis=0)])) > len(found):
        found = more
    return found


def _reach(model: LinearModel, driven: Vector, low: Vector, high: Vector, steps: int, settled: bool) -> Matrix | None:
    """Lower and upper bounds of the `driven` states, with all other signals anywhere in their ranges."""
    inner = model.A[np.ix_(driven, driven)]
    if settled and np.abs(np.linalg.eigvals(inner)).max() > 1e-6 ** (1 / steps):
        return None
    drivers = np.setdiff1d(np.flatnonzero(np.isfinite(high - low)), driven)
    gains = np.hstack([model.A, model.B])[np.ix_(driven, drivers)]
    push = gains @ (low[drivers] + high[drivers]) / 2 + model.offset[driven]
    swing, noise = gains * (high - low)[drivers] / 2, model.noise[np.ix_(driven, driven)]
    middle, half, variance = np.zeros((3, len(driven)))
    for _ in range(steps):
        step = np.abs(swing).sum(axis=1) + np.abs(push) + np.sqrt(np.abs(np.diag(noise)))
        middle, half, variance = middle + push, half + np.abs(swing).sum(axis=1), variance + np.diag(noise)
        push, swing, noise = inner @ push, inner @ swing, inner @ noise @ inner.T
        if half.all() and (step < 1e-9 * half).all():
            break
    bounds = np.zeros((2, len(model.A)))
    bounds[:, driven] = middle + np.outer([-1, 1], half + 3 * np.sqrt(np.abs(variance)))
    return bounds


def bounding_box(limits: Polytope) -> tuple[Vector, Vector]:
    size = limits.rows.shape[1]
    low, high = np.full(size, -np.inf), np.full(size, np.inf)
    plain = (limits.rows != 0).sum(axis=1) == 1
    for row, lower, upper in zip(limits.rows[plain], limits.lower[plain], limits.upper[plain], strict=True):
        index = np.flatnonzero(row)[0]
        ends = sorted([lower / row[index], upper / row[index]])
        low[index], high[index] = max(low[index], ends[0]), min(high[index], ends[1])
    rows, bounds = one_sided(limits)
    for index in np.flatnonzero(~np.isfinite(high - low) & (limits.rows[~plain] != 0).any(axis=0)):
        for sign, side in ((1, low), (-1, high)):
            answer = linprog(sign * np.eye(size)[index], rows, bounds, bounds=(None, None))
            if answer.status == 0:
                side[index] = sign * answer.fun
    if (low >= high).any():
        names = [name for name, row in zip(limits.names, limits.rows, strict=True) if row[low >= high].any()]
        raise SettingsError(f"these limits contradict each other: {', '.join(names)}.")
    return low, high


def one_sided(limits: Polytope) -> tuple[Matrix, Vector]:
    """The same set as rows x <= bounds: the finite upper sides, then the finite lower sides."""
    rows, bounds = np.vstack([limits.rows, -limits.rows]), np.r_[limits.upper, -limits.lower]
    return rows[np.isfinite(bounds)], bounds[np.isfinite(bounds)]
