"""Signals that came at different times, joined into one series."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Matrix, Vector
from ..core.errors import RecordingError
from .times import typical_interval

GAP_PERIODS = 1.75
NEAR = 0.15
"""A sample within this share of a step stands for the step's own time."""
MAX_STEPS_APART = 5


@dataclass(frozen=True, eq=False)
class Series:
    """A row of `values` at each of the increasing `times`, in seconds. NaN marks an unusable sample."""

    times: Vector
    values: Matrix

    @classmethod
    def in_order(cls, times: Vector, values: Matrix) -> Series:
        """Sorted, keeping the last of samples with the same time."""
        order = np.argsort(times, kind="stable")
        order = order[np.r_[np.diff(times[order]) > 0, True]]
        return cls(times[order], values[order])


@dataclass(frozen=True, eq=False)
class Part:
    """The signals `names`, which arrive together."""

    names: tuple[str, ...]
    series: Series


def gap_limit(times: Vector, dt: float, max_gap: float = 0.0) -> float:
    """The longest interval between `times` that is no gap."""
    period, slow = np.quantile(np.diff(times), [0.5, 0.9])
    return max_gap or float(max(GAP_PERIODS * period, min(1.5 * slow, 3 * period), dt / 2))


def arriving_together(present: Matrix) -> list[tuple[list[int], Vector]]:
    """Groups of columns that are mostly `present` in the same rows, each with the rows that have any of them."""
    groups: list[list[int]] = []
    for index, rows in enumerate(present.T):
        for group in groups:
            first = present[:, group[0]]
            if 10 * (rows & first).sum() >= 9 * (rows | first).sum():
                group.append(index)
                break
        else:
            groups.append([index])
    return [(group, np.asarray(present[:, group].any(axis=1))) for group in groups]


def ordered_part(names: Sequence[str], times: Vector, values: Matrix, notes: list[str]) -> Part:
    series = Series.in_order(times, values)
    if repeats := len(times) - len(series.times):
        notes.append(f"{repeats} of {len(times)} samples of `{names[0]}` have the time of the next and were left out.")
    return Part(tuple(names), series)


def _in_order_of(names: Sequence[str], parts: Sequence[Part], columns: Sequence[Matrix]) -> Matrix:
    given = [name for part in parts for name in part.names]
    return np.hstack(columns)[:, [given.index(name) for name in names]]


def join_states(
    parts: Sequence[Part], names: Sequence[str], dt: float, notes: list[str], max_gap: float = 0.0
) -> Series:
    """At the times of the slowest part that comes once a step. Where another part has a gap, there is no sample."""
    if len(parts) == 1:
        return Series(parts[0].series.times, _in_order_of(names, parts, [parts[0].series.values]))
    periods = [typical_interval(part.series.times) for part in parts]
    for part, period in zip(parts, periods, strict=True):
        if not 0 < period <= MAX_STEPS_APART * dt:
            often = f"only every {period:.3g} s" if period else "only once"
            raise RecordingError(f"`{part.names[0]}` comes {often}, far too seldom for `dt` = {dt:g}.")
        if period > 1.5 * dt > min(periods):
            notes.append(f"`{part.names[0]}` comes every {period:.3g} s, so it is interpolated and looks too calm.")
    pace = max((period for period in periods if period <= 1.1 * dt), default=min(periods))
    times = next(
        part for part, period in zip(parts, periods, strict=True) if abs(period / pace - 1) < 0.05
    ).series.times
    sampled = [_sample(part.series, times, NEAR * dt, gap_limit(part.series.times, dt, max_gap)) for part in parts]
    covered = np.all([known for _, known in sampled], axis=0)
    if covered.sum() < 2:
        spans = (
            f"`{part.names[0]}` from {part.series.times[0]:.6g} to {part.series.times[-1]:.6g} s" for part in parts
        )
        raise RecordingError(f"the states were not recorded at the same time: {', '.join(spans)}.")
    if (lost := int((~covered).sum())) > 2:
        notes.append(f"{lost} of {len(times)} samples lack a part of the state and were left out.")
    return Series(times[covered], _in_order_of(names, parts, [values for values, _ in sampled])[covered])


def _sample(series: Series, times: Vector, near: float, gap: float) -> tuple[Matrix, Vector]:
    """The values at `times`, and where they are known. A near sample is taken as it is, with all its noise."""
    after = np.clip(np.searchsorted(series.times, times), 1, len(series.times) - 1)
    start, end = series.times[after - 1], series.times[after]
    share = (times - start) / (end - start)
    first, second = series.values[after - 1], series.values[after]
    nearest = np.where((share < 0.5)[:, None], first, second)
    is_near = np.minimum(np.abs(times - start), np.abs(times - end)) <= near
    with np.errstate(invalid="ignore", over="ignore"):
        # There is nothing between the two sides of an angle's wrap.
        span = np.fmax.reduce(series.values) - np.fmin.reduce(series.values)
        leaps = np.abs(second - first) > np.maximum(0.75 * span, np.pi)
        values = np.where(is_near[:, None] | leaps, nearest, first + share[:, None] * (second - first))
    return values, is_near | ((share >= 0) & (share <= 1) & (end - start <= gap))


def join_commands(parts: Sequence[Part], names: Sequence[str], dt: float) -> Series:
    """Each part is held until its next. Parts that are sent right after one another are one command."""
    times = np.unique(np.concatenate([part.series.times for part in parts]))
    if len(parts) > 1 and min(typical_interval(part.series.times) or dt for part in parts) > dt / 2:
        times = times[np.r_[np.diff(times) > NEAR * dt, True]]
    held = []
    for part in parts:
        latest = np.searchsorted(part.series.times, times, side="right") - 1
        held.append(np.where((latest >= 0)[:, None], part.series.values[latest], np.nan))
    return Series(times, _in_order_of(names, parts, held))
