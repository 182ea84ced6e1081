"""The least-violating way back, for a state from which no safe plan exists."""

from __future__ import annotations

import daqp
import numpy as np

from ..arrays import Vector
from .frame import Frame
from .solvers import UNBOUNDED
from .terminal import ANY_STEADY_STATE

SOFT = 8  # DAQP's flag for a row that may be violated at a quadratic price
AIM_INSIDE = 0.05
VIOLATION_PRICE = 1e4
ARRIVAL_PRICE = 1e2


class Recovery:
    """Minimises the squared violations of the state limits over the horizon, inside the input limits.

    It aims a little inside the limits, so that it arrives, and ends near the terminal set, so that
    a certified plan exists soon. Inputs that do not help stay near the one that it is given.
    """

    def __init__(self, frame: Frame, horizon: int, terminal_kind: str) -> None:
        self._frame, self._recipe = frame, (frame, horizon, terminal_kind)
        n, m = frame.B.shape
        maps = frame.rollout(horizon)
        offsets = np.eye(horizon * m, n + horizon * m, n).reshape(horizon, m, -1)
        inputs = frame.K @ maps[:-1] + offsets
        arrival = maps[-1] - frame.steady_map @ offsets[-1] if terminal_kind in ANY_STEADY_STATE else maps[-1]
        states = frame.states.shrunk(np.minimum(AIM_INSIDE, np.minimum(frame.states.upper, -frame.states.lower) / 2))
        rows = np.vstack([frame.input_rows(inputs), *(states.rows @ maps[1:]), arrival])
        self._lower = np.r_[np.tile(frame.inputs.lower, horizon), np.tile(states.lower, horizon), np.zeros(n)]
        self._upper = np.r_[np.tile(frame.inputs.upper, horizon), np.tile(states.upper, horizon), np.full(n, 1e-6)]
        self._rows_from_start = rows[:, :n].copy()
        # The small weight on c keeps the cost definite in floating point when the plant is unstable.
        effort = inputs.reshape(horizon * m, -1)
        hessian = effort[:, n:].T @ effort[:, n:] + 1e-6 * np.eye(horizon * m)
        self._slope_from_start = effort[:, n:].T @ effort[:, :n]
        self._slope_from_preferred = -inputs[:, :, n:].sum(axis=0).T

        hard, soft = horizon * len(frame.inputs.names), horizon * len(states.names)
        self._kinds = np.r_[np.zeros(hard), np.full(soft + n, SOFT)].astype(np.intc)
        softness = np.r_[np.full(hard + soft, 1 / VIOLATION_PRICE), np.full(n, 1 / ARRIVAL_PRICE)]
        bound = np.full(len(rows), UNBOUNDED)
        self._model = daqp.Model()
        self._model.setup(hessian, np.zeros(horizon * m), rows[:, n:].copy(), bound, -bound, self._kinds.copy())
        self._model.soft_weights(rho_l=softness, rho_u=softness)
        self.reset()

    def reset(self) -> None:
        self._warm = False

    def __reduce__(self) -> tuple[type[Recovery], tuple[Frame, int, str]]:
        return Recovery, self._recipe

    def command(self, state: Vector, preferred: Vector, seconds: float, last: Vector | None = None) -> Vector:
        """The first input of the way back; the tube's own feedback where the solver finds none in time."""
        frame = self._frame
        start = frame.scaled_states(state)
        shift = self._rows_from_start @ start + frame.before(preferred if last is None else last, len(self._kinds))
        self._model.settings = {"time_limit": min(max(seconds, 1e-3), 1e6)}
        updated = self._model.update(
            f=self._slope_from_start @ start + self._slope_from_preferred @ frame.scaled_inputs(preferred),
            bupper=np.minimum(self._upper - shift, UNBOUNDED),
            blower=np.maximum(self._lower - shift, -UNBOUNDED),
            sense=None if self._warm else self._kinds.copy(),
        )
        offsets, _, flag, _ = self._model.solve()
        self._warm = updated >= 0 and flag > 0 and bool(np.isfinite(offsets).all())
        return frame.real_inputs(frame.K @ start + (offsets[: len(preferred)] if self._warm else 0.0))
