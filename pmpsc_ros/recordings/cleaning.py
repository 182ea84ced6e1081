"""Finding of sensor glitches."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import stdtrit

from ..core.arrays import Matrix, Vector

WINDOW = 5
RANGES = 2.0
ROUGHNESS = 15.0
MAX_SHARE = 0.1
MIN_KICKS = 5


def find_glitches(values: Matrix) -> Matrix:
    """Marks values, alone or in pairs, that leap from their neighbours and back by more than the robot could.

    That is RANGES times all that the smoothed signal ever spans, and ROUGHNESS times its larger usual
    steps. A real disturbance, however rare, moves the samples after it too, so it stays in.
    """
    wild = np.zeros(values.shape, bool)
    if len(values) < 2 * WINDOW:
        return wild
    for index, column in enumerate(values.T):
        smooth = median_filter(column, WINDOW, mode="mirror")
        # Glitches may bunch, so the span is taken after smoothing again.
        span = max(
            np.ptp(median_filter(smooth, 2 * WINDOW + 1, mode="mirror")), np.ptp(np.quantile(smooth, [0.02, 0.98]))
        )
        limit = max(RANGES * span, ROUGHNESS * np.quantile(np.abs(np.diff(column)), 0.75))
        far = np.abs(column - smooth) > limit
        far |= np.abs(column - np.median(column)) > 20 * limit
        if limit > 0 and far.mean() <= MAX_SHARE:
            marks = _returns(column, far, limit)
            wild[:, index] = marks & (not _linger(column, marks))
    return wild


def _returns(column: Vector, far: Vector, limit: float) -> Vector:
    """Marks runs of `far` samples that start and end with a leap. A disturbance that decays does not."""
    edges = np.flatnonzero(np.diff(np.r_[0, far, 0])).reshape(-1, 2)
    marks = np.zeros(len(far), bool)
    for first, end in edges:
        before, after = column[first - 1 if first else end], column[end if end < len(column) else first - 1]
        height = np.abs(column[first:end] - before).min()
        marks[first:end] = end - first <= WINDOW and abs(after - before) < max(limit / 2, height / 10)
    return marks


def _linger(column: Vector, marks: Vector) -> bool:
    """Whether the leaps, taken together, leave a trace in the sample after them: then they moved the robot.

    A fast plant forgets a kick so soon that no single one shows this.
    """
    edges = np.flatnonzero(np.diff(np.r_[0, marks, 0])).reshape(-1, 2)
    first, end = edges[(edges[:, 0] > 0) & (edges[:, 1] < len(column))].T
    if len(first) < MIN_KICKS:
        return False
    traces = (column[end] - column[first - 1]) * np.sign(column[end - 1] - column[first - 1])
    return bool(traces.mean() > stdtrit(len(traces) - 1, 0.999) * traces.std(ddof=1) / np.sqrt(len(traces)))


def without_glitches(times: Vector, values: Matrix, wild: Matrix) -> Matrix:
    """Interpolates over the wild values, as between any two samples. At either end they become NaN.

    Dropping the steps around them would cost more: a short drive has few steps that show the dynamics.
    """
    values = values.copy()
    for column, marks in zip(values.T, wild.T, strict=True):
        if marks.all():
            column[:] = np.nan
        elif marks.any():
            column[marks] = np.interp(times[marks], times[~marks], column[~marks], left=np.nan, right=np.nan)
    return values
