"""Solvers for: minimise |y|^2 subject to lower <= rows y <= upper. None of their answers is trusted."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import daqp
import numpy as np

from .arrays import Matrix, Vector
from .programme import TOLERANCE

UNBOUNDED = 1e30
"""What both solvers take for infinity."""


class Solver(Protocol):
    def solve(self, lower: Vector, upper: Vector, seconds: float) -> tuple[Vector, Vector] | None:
        """The variables and each row's multiplier, or None. It may give up after `seconds`."""


SolverFactory = Callable[[Matrix], Solver]


class Daqp:
    """Dual active-set method, started from the last solution's active set."""

    def __init__(self, rows: Matrix) -> None:
        count, size = rows.shape
        self._model = daqp.Model()
        self._cold = np.zeros(count, np.intc)
        self._seconds = 0.0
        self._warm = False
        bound = np.full(count, UNBOUNDED)
        self._model.setup(np.eye(size), np.zeros(size), np.array(rows, order="C"), bound, -bound)
        self._model.settings = {"primal_tol": TOLERANCE / 10}

    def solve(self, lower: Vector, upper: Vector, seconds: float) -> tuple[Vector, Vector] | None:
        if seconds != self._seconds:
            self._seconds = seconds
            self._model.settings = {"time_limit": min(seconds, 1e6)}
        warm, self._warm = self._warm, False
        if self._model.update(None, None, None, upper, lower, None if warm else self._cold.copy()) < 0:
            return None
        variables, _, flag, info = self._model.solve()
        self._warm = flag > 0
        return (variables, info["lam"]) if flag > 0 else None


class Osqp:
    """Operator splitting. It is far less accurate on this programme, so more of its plans fail the check."""

    def __init__(self, rows: Matrix) -> None:
        import osqp
        from scipy import sparse

        count, size = rows.shape
        self._scale = 1 / np.maximum(np.abs(rows).max(axis=0), 1e-3)
        bound = np.full(count, UNBOUNDED)
        self._model = osqp.OSQP()
        self._model.setup(
            sparse.diags(self._scale**2, format="csc"),
            np.zeros(size),
            sparse.csc_matrix(rows * self._scale),
            -bound,
            bound,
            eps_abs=1e-6,
            eps_rel=0.0,
            polishing=True,
            verbose=False,
        )

    def solve(self, lower: Vector, upper: Vector, seconds: float) -> tuple[Vector, Vector] | None:
        self._model.update(l=lower, u=upper)
        self._model.update_settings(time_limit=min(seconds, 1e6))
        answer = self._model.solve(raise_error=False)
        return (answer.x * self._scale, answer.y) if answer.x is not None else None


SOLVERS: dict[str, SolverFactory] = {"daqp": Daqp, "osqp": Osqp}
