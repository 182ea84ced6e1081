"""Solvers for: minimise |y|^2 subject to lower <= rows y <= upper. None of their answers is trusted."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import redirect_stdout
from time import perf_counter
from typing import Protocol

import daqp
import numpy as np

from ..arrays import Vector
from .nonnegative import best_nonnegative
from .programme import TOLERANCE, Programme

UNBOUNDED = 1e30
"""What both solvers take for infinity."""
ACTIVE_UPPER, ACTIVE_LOWER = 1, 3  # DAQP's flags
NEARLY_ACTIVE = 0.05
MAX_ADDED = 100
LARGE = 100_000
"""Entries of the programme's rows above which screening them pays."""


class Solver(Protocol):
    def solve(self, lower: Vector, upper: Vector, seconds: float) -> tuple[Vector, Vector] | None:
        """The variables and each row's multiplier, or None. It may give up after `seconds`."""

    def retry(self, lower: Vector, upper: Vector, seconds: float) -> tuple[Vector, Vector] | None:
        """Like `solve`, after an answer that was no good."""
        return self.solve(lower, upper, seconds)

    def reset(self) -> None:
        """Forget the warm start, so that an episode does not depend on the one before."""


SolverFactory = Callable[[Programme], Solver]


class Daqp(Solver):
    """Dual active-set method, started from the last solution's active set."""

    def __init__(self, programme: Programme) -> None:
        self._nonnegative = best_nonnegative()
        self._rows = rows = programme.rows
        count, size = rows.shape
        self._model = daqp.Model()
        self._cold = np.zeros(count, np.intc)
        self._seconds = 0.0
        self._warm = False
        bound = np.full(count, UNBOUNDED)
        # Without a linear term, an update need not pass over the rows.
        self._model.setup(np.eye(size), None, np.array(rows, order="C"), bound, -bound)
        self._model.settings = {"primal_tol": TOLERANCE / 10}

    def reset(self) -> None:
        self._warm = False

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

    def retry(self, lower: Vector, upper: Vector, seconds: float) -> tuple[Vector, Vector] | None:
        """Lawson and Hanson's least-distance method, through non-negative least squares.

        DAQP squares the rows' condition number, and so fails where the set of plans is a sliver. This is
        twenty times slower, and does not.
        """
        self._warm = False
        sides, bounds = np.vstack([-self._rows, self._rows]), np.r_[-upper, lower]  # sides y >= bounds
        norms = np.linalg.norm(sides, axis=1)
        kept = np.flatnonzero((bounds > -UNBOUNDED / 2) & (norms > 1e-7))
        sides, bounds = sides[kept] / norms[kept, None], bounds[kept] / norms[kept]
        size = sides.shape[1]
        weights = self._nonnegative(np.vstack([sides.T, bounds]), np.eye(size + 1)[size], 30 * size)
        variables, active = np.zeros(size), weights > 0
        for _ in range(2):
            variables += np.linalg.lstsq(sides[active], bounds[active] - sides[active] @ variables, rcond=1e-14)[0]
        multipliers = np.zeros(len(norms))
        multipliers[kept] = weights / norms[kept]
        return variables, np.subtract(*np.split(multipliers, 2))


class ScreenedDaqp(Solver):
    """DAQP on the few rows that are likely to matter, adding any that the answer breaks.

    An iteration costs as much as there are rows, and of a large plant's thousands only tens are active.
    The likely rows are those that were nearly active at the last step, and the same limits a stage sooner.
    """

    def __init__(self, programme: Programme) -> None:
        self._rows, self._stride = np.ascontiguousarray(programme.rows), len(programme.frame.stage.names)
        size = self._rows.shape[1]
        self._norms = np.maximum(np.linalg.norm(self._rows, axis=1), 1e-6)
        self._cost, self._slope = np.eye(size), np.zeros(size)
        self.reset()

    def reset(self) -> None:
        self._likely, self._multipliers = np.zeros(len(self._rows), bool), np.zeros(len(self._rows))

    def solve(self, lower: Vector, upper: Vector, seconds: float) -> tuple[Vector, Vector] | None:
        end = perf_counter() + min(seconds, 1e6)
        chosen, multipliers = self._likely.copy(), self._multipliers
        chosen[: 2 * self._stride] = True
        self._multipliers = np.zeros(len(chosen))
        while (left := end - perf_counter()) > 0:
            index = np.flatnonzero(chosen)
            active = np.where(multipliers[index] > 0, ACTIVE_UPPER, ACTIVE_LOWER * (multipliers[index] < 0))
            variables, _, flag, info = daqp.solve(
                self._cost,
                self._slope,
                self._rows[index],
                upper[index],
                lower[index],
                active.astype(np.intc),
                primal_tol=TOLERANCE / 10,
                time_limit=left,
                eq_reduction=-1,
                presolve=0,
            )
            if flag <= 0:
                return None
            multipliers = np.zeros(len(chosen))
            multipliers[index] = info["lam"]
            values = self._rows @ variables
            excess = np.maximum(values - upper, lower - values)
            if excess[~chosen].max(initial=0) <= TOLERANCE / 10:
                self._likely = (excess > -NEARLY_ACTIVE) & (upper - lower > NEARLY_ACTIVE) | (multipliers != 0)
                self._likely[: -self._stride] |= self._likely[self._stride :].copy()
                self._multipliers = multipliers
                return variables, multipliers
            new = np.flatnonzero(~chosen & (excess > -NEARLY_ACTIVE) & ((upper - lower > NEARLY_ACTIVE) | (excess > 0)))
            chosen[new[np.argsort(-excess[new] / self._norms[new])[:MAX_ADDED]]] = True
            self._likely = chosen
        return None


class Osqp(Solver):
    """Operator splitting. It is far less accurate on this programme, so more of its plans fail the check."""

    def __init__(self, programme: Programme) -> None:
        import osqp
        from scipy import sparse

        rows = programme.rows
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

    def reset(self) -> None:
        self._model.warm_start(np.zeros(self._model.n), np.zeros(self._model.m))

    def solve(self, lower: Vector, upper: Vector, seconds: float) -> tuple[Vector, Vector] | None:
        self._model.update(l=lower, u=upper)
        self._model.update_settings(time_limit=min(seconds, 1e6))
        with redirect_stdout(None):  # its polishing step prints even when told to be quiet
            answer = self._model.solve(raise_error=False)
        return (answer.x * self._scale, answer.y) if answer.x is not None else None


def _daqp(programme: Programme) -> Solver:
    return ScreenedDaqp(programme) if programme.rows.size > LARGE else Daqp(programme)


SOLVERS: dict[str, SolverFactory] = {"daqp": _daqp, "osqp": Osqp}
