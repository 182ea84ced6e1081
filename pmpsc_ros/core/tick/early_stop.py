"""Whether the idle command may replace the last one in the middle of its tick."""

from __future__ import annotations

import numpy as np

from ..arrays import Matrix
from ..method import Method
from .restraint import DECAYS, NEGLIGIBLE

SAME_REST = 0.25
"""Two paths that end within this share of a margin come to the same rest."""


def idle_is_safe(method: Method, kept: Matrix, cut: Matrix) -> bool:
    """Both paths start at the next tick, and go on under idle. On `cut`, idle has replaced a part of the last command.

    That is safe if the robot then slows down by itself, and goes no further into any margin than the last command's
    checked step would have taken it. So a command that brakes before a limit is never cut short.
    """
    limits, acts = method.state_limits, method.settings.model.input_delay
    margins, scale = np.tile(method.margins, 2), method.envelope.half[: cut.shape[1]]

    def excess(path: Matrix) -> Matrix:
        values = path @ limits.rows.T
        return np.maximum(np.hstack([values - limits.upper, limits.lower - values]), -margins)

    before, after = excess(kept[acts:]), excess(cut[acts:])
    allowed = before[0]
    if not method.covers_rest:
        same_rest = np.abs(after[-1] - before[-1]) <= SAME_REST * margins
        allowed = np.where(same_rest, np.maximum(allowed, np.minimum(after[-1], margins)), allowed)
    moves = np.linalg.norm(np.diff(cut[acts:], axis=0) / scale, axis=1)
    slows = moves[-1] <= max(DECAYS * moves.max(), NEGLIGIBLE / len(moves))
    return bool(slows and (after <= allowed + NEGLIGIBLE * margins).all())
