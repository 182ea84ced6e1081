"""What the signals are to one another, read straight from the track: set points, rates and differences."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Matrix, Vector
from .track import Track, root_mean_square

SET_POINT_DELAYS = (1, 2, 4, 8, 16)
MAX_SET_POINT_GAP = 0.85
"""A state follows an input if it comes this near to it, as a share of the input's spread."""
MIN_RATE_CORRELATION = 0.85
DIFFERENCE_MEMORY = 10
MAX_DIFFERENCE_ERROR = 0.05
MIN_JITTER = 0.1


@dataclass(frozen=True)
class Rate:
    """The state `position` changes by `factor` times the state `rate` a step."""

    position: int
    rate: int
    factor: float
    differenced: bool


def set_points(track: Track) -> dict[int, int]:
    """For each input that seems to be a set point, the state that follows it."""
    spread, gaps = track.inputs.std(axis=0), []
    for delay in SET_POINT_DELAYS:
        if len(rows := track.rows(after=delay)):
            later = track.readings[rows + delay]
            gaps.append([root_mean_square(later - column[:, None]) for column in track.inputs[rows].T])
    gap = np.min(gaps, axis=0)
    return {index: int(row.argmin()) for index, row in enumerate(gap) if row.min() < MAX_SET_POINT_GAP * spread[index]}


def rates(track: Track) -> list[Rate]:
    """The states that are other states' rates. None is in two pairs."""
    rows = track.rows()
    changes, means = track.changes[rows], (track.readings[rows] + track.readings[rows + 1]) / 2
    products = changes.T @ means / len(rows)
    correlation = np.abs(products) / np.maximum(np.outer(root_mean_square(changes), root_mean_square(means)), 1e-300)
    np.fill_diagonal(correlation, 0.0)
    found = []
    while correlation.max() > MIN_RATE_CORRELATION:
        position, rate = map(int, np.unravel_index(correlation.argmax(), correlation.shape))
        factor = float(products[position, rate] / np.mean(means[:, rate] ** 2))
        found.append(Rate(position, rate, factor, _is_differenced(track, position, rate)))
        correlation[[position, rate]] = correlation[:, [position, rate]] = 0.0
    return found


def _is_differenced(track: Track, position: int, rate: int) -> bool:
    """Whether the rate's reading is only a filter of a noisy position's, and so says nothing new."""
    rows = track.rows(before=DIFFERENCE_MEMORY + 1, after=0)
    if len(rows) < 10 * DIFFERENCE_MEMORY:
        return False
    reading = track.readings[:, rate]
    steps = np.column_stack([track.changes[rows - back, position] for back in range(1, DIFFERENCE_MEMORY + 1)])
    left = _unexplained(np.column_stack([steps, reading[rows - 1]]), reading[rows])
    # The position's noise makes its second difference zigzag, once the plant's own motion is taken out.
    inputs = [track.inputs[rows - back] for back in (1, 2)]
    jitter = _unexplained(np.column_stack([track.readings[rows - 2], *inputs]), steps[:, 0] - steps[:, 1])
    surprise = _unexplained(np.column_stack([track.readings[rows - 1], *inputs]), reading[rows])
    zigzags = jitter[1:] @ jitter[:-1] < -MIN_JITTER * (jitter @ jitter)
    return bool(zigzags and left.std() < MAX_DIFFERENCE_ERROR * surprise.std())


def _unexplained(known: Matrix, values: Vector) -> Vector:
    known = (known - known.mean(axis=0)) / np.maximum(known.std(axis=0), 1e-300)
    centred = values - values.mean()
    return centred - known @ np.linalg.lstsq(known, centred, rcond=None)[0]
