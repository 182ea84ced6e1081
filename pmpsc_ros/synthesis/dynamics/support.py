"""Where backup plans may go, so that they never count on authority that no recording has shown."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from ...core.arrays import Vector
from ...core.design.nonlinear_model import Support
from .draft import Draft
from .fitting import Fit
from .library import Library
from .terms import Values, Variable, plain, signals_of
from .track import root_mean_square

RARE = 0.005
"""A range leaves out this share of the recorded values at each end, since so few show little."""
WIDENING = 0.15
"""It is then trusted for this share of its width further. A set point's gap is not: every inner loop saturates."""
MAX_CORNERED = 4  # inputs
NO_CORNER = 1.8
"""A pair of inputs whose shares of their half ranges have summed to this has been seen in every corner."""
AT_REST = 0.3  # the room that such a pair keeps about the idle command
RESPONSIVE = 1.0
"""Backup plans keep the argument of a `sat` within this, where its slope is still about a half."""
PROBES = 500
BEYOND = 0.5
"""Past the range, the response is uncertain by this share of what it was inside."""
SPILL = 2.0
"""An actuator that is overtaxed upsets the others too: by this many usual steps, a range's width past it."""


class Zone(NamedTuple):
    """The range of a linear variable, and each state's uncertainty for each unit beyond."""

    lower: float
    upper: float
    doubt: Vector


def find_zones(fit: Fit, library: Library) -> dict[Variable, Zone]:
    """For each input, for its gaps to what follows it, and for each state in which the model is curved."""
    draft, settings, n = fit.draft, library.settings, len(fit.draft.states)
    slopes = BEYOND * root_mean_square(fit.run.jacobians - np.eye(n, len(draft.signals)))
    steps = root_mean_square(np.diff(fit.run.signals[:, :n], axis=0)[~fit.track.fresh[1:]])
    pushed = {term.target for term in draft.terms if signals_of(term.factors) & {*draft.inputs, *draft.lags}}
    spill = SPILL * steps * np.isin(draft.states, list(pushed - draft.positions - set(draft.lags)))
    idle = dict(zip(draft.inputs, settings.idle, strict=True))
    zones = {}
    for drive in _drives(fit.draft, library):
        name, (lower, upper) = drive.signals[0], _trusted(fit, drive)
        rest = idle.get(name, lower) if drive.is_plain else 0.0
        lower, upper = min(lower, rest), max(upper, rest)
        low, high = settings.limit(name)
        if lower < upper and not (drive.is_plain and lower <= low and upper >= high):
            doubt = np.maximum(slopes[:, draft.signals.index(name)], (name in idle) * spill / (upper - lower))
            zones[drive] = Zone(lower, upper, doubt)
    for corner, lower, upper in _corners(fit, library):
        zones[corner] = Zone(lower, upper, spill / 2)
    return zones


def _corners(fit: Fit, library: Library) -> Iterator[tuple[Variable, float, float]]:
    """Sums and differences of two inputs, each in its half range: the actuators may not manage both at once."""
    inputs, drives = fit.draft.inputs, {}
    for name, idle in zip(inputs, library.settings.idle, strict=True):
        for drive in library.drives(name)[-1:]:
            half = np.ptp(np.quantile(fit.values[drive], [RARE, 1 - RARE])) / 2
            if drive.kind == "lin" and not drive.offset and half > 0:
                drives[drive] = 1 / half, idle * drive.is_plain
    for (first, second), sign in product(combinations(drives if len(inputs) <= MAX_CORNERED else (), 2), (1, -1)):
        factors = {first: drives[first][0], second: sign * drives[second][0]}
        corner = Variable("lin", tuple((name, weight * factors[d]) for d in factors for name, weight in d.parts))
        lower, upper = _range(fit.values[corner], widen=first.is_plain and second.is_plain)
        rest = sum(factor * drives[drive][1] for drive, factor in factors.items())
        if upper - lower < 2 * NO_CORNER:
            yield corner, min(lower, rest - AT_REST), max(upper, rest + AT_REST)


def _drives(draft: Draft, library: Library) -> list[Variable]:
    gaps = [gap for gap in library.linear(draft) if len(gap.parts) > 1 and gap.kind == "lin"]
    curved = {
        factor.signals[0]
        for term in draft.terms
        for factor in term.factors
        if len(factor.parts) == 1 and (factor.kind in ("inv", "abs") or term.factors.count(factor) > 1)
    }
    return [
        *(gap for gap in gaps if gap.signals[0] in library.follows and not gap.offset),
        *(plain(name) for name in draft.inputs if library.follows.get(name) not in draft.positions),
        *(plain(name) for name in draft.named if name in curved and name not in draft.angles),
    ]


def _trusted(fit: Fit, drive: Variable) -> tuple[float, float]:
    lower, upper = _range(fit.values[drive], widen=drive.is_plain)
    factors = (factor for term in fit.draft.terms for factor in term.factors)
    gains = [factor.gain for factor in factors if factor.kind == "sat" and factor.bent("lin") == drive]
    reach = RESPONSIVE / min(gains) if gains and drive.signals[0] in fit.draft.inputs else np.inf
    return max(lower, -reach), min(upper, reach)


def _range(values: Vector, widen: bool) -> tuple[float, float]:
    lower, upper = np.quantile(values, [RARE, 1 - RARE]).tolist()
    reach = widen * WIDENING * (upper - lower)
    return lower - reach, upper + reach


def widened(values: Vector) -> tuple[float, float]:
    return _range(values, widen=True)


def support_of(fit: Fit, zones: dict[Variable, Zone]) -> Support:
    if not zones:
        return Support.everywhere(len(fit.draft.states), len(fit.draft.inputs))
    return Support(
        np.array([fit.draft.row(drive)[:-1] for drive in zones]), *map(np.array, zip(*zones.values(), strict=True))
    )


def probes_of(fit: Fit, library: Library, zones: dict[Variable, Zone]) -> Values:
    """Points spread over all that a plan may visit, in combinations that the recordings may never have had."""
    draft, rng, signals = fit.draft, np.random.default_rng(0), {}
    for name in draft.signals:
        seen, limits = widened(fit.values.signals[name]), library.settings.limit(name)
        low, high = np.where(np.isfinite(limits), limits, seen)
        if zone := zones.get(plain(name)):
            low, high = np.clip([zone.lower, zone.upper], low, high)
        signals[name] = low + (high - low) * rng.random(PROBES)
    for name, gap in library.gaps.items():
        if zone := zones.get(gap):
            signals[name] = signals[library.follows[name]] + rng.uniform(zone.lower, zone.upper, PROBES)
    for name in draft.lags:  # a lag can be anywhere that its source can
        source = draft.hidden[name].source
        signals[name] = rng.permutation(Values(signals)[source]) / source.gain
    for gap in draft.lag_gaps:
        if zone := zones.get(gap):
            signals[gap.signals[-1]] += Values(signals)[gap] - rng.uniform(zone.lower, zone.upper, PROBES)
    return Values(signals)
