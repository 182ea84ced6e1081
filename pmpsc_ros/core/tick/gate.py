"""Tells a believable state sample from a late or a wild one."""

from __future__ import annotations

from collections import deque
from statistics import median_low

import numpy as np

from ..arrays import Vector
from .result import ABSURD, Guard

WILD_SIGMAS = 12.0
WILD_SHARE = 0.2
"""A wild sample is this many noise deviations, and this share of its half range, from where it should be."""


class StateGate:
    """A jump is believed once it has lasted half a tick, so a real one costs one tick without a state."""

    def __init__(self, guard: Guard) -> None:
        n = len(guard.settings.state.names)
        self._middle, half = guard.envelope.middle[:n], guard.envelope.half[:n]
        self._absurd, self._patience = ABSURD * half, guard.settings.dt / 2
        self._slack = np.maximum(WILD_SIGMAS * guard.noise_std, WILD_SHARE * half)
        self._anywhere = half + self._slack
        self._lags: deque[float] = deque(maxlen=51)
        self.forget()

    def forget(self) -> None:
        """Without a prediction, a state is expected anywhere in the envelope."""
        self._centre, self._reach = self._middle, self._anywhere
        self._doubted_since: float | None = None

    def expect(self, state: Vector, predicted: Vector) -> None:
        """Until the next tick, samples should lie near the way from `state` to `predicted`."""
        self._centre, self._reach = (state + predicted) / 2, np.abs(predicted - state) / 2 + self._slack

    def believes(self, now: float, state: Vector) -> bool:
        if state.shape != self._middle.shape:
            return False
        if (np.abs(state - self._centre) <= self._reach).all():
            self._doubted_since = None
            return True
        if not (np.abs(state - self._middle) <= self._absurd).all():
            return False
        if self._doubted_since is None:
            self._doubted_since = now
        return now - self._doubted_since >= self._patience

    def is_stale(self, lag: float, timeout: float) -> bool:
        """Whether a sample that is `lag` older than its stamp says was held up on its way.

        A sender's clock may be off by any amount, so only lag beyond the usual counts.
        """
        self._lags.append(lag)
        return lag > timeout and lag > median_low(self._lags) + timeout
