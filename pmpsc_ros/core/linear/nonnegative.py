"""Non-negative least squares: the x >= 0 that makes |matrix x - target| least.

SciPy 1.12 to 1.14 solve it through the normal equations, which square the condition number. There, the same method of
Lawson and Hanson runs here on a QR factorisation.
"""

from collections.abc import Callable

import numpy as np
import scipy

from ..arrays import Matrix, Vector

Nonnegative = Callable[[Matrix, Vector, int], Vector]
"""Takes the matrix, the target and the most iterations, and raises RuntimeError when those do not suffice."""


def best_nonnegative() -> Nonnegative:
    """Does the slow imports, so call it before the first tick."""
    from scipy.optimize import nnls

    if scipy.__version__.startswith(("1.12.", "1.13.", "1.14.")):
        return by_qr
    return lambda matrix, target, iterations: nnls(matrix, target, maxiter=iterations)[0]


def by_qr(matrix: Matrix, target: Vector, iterations: int) -> Vector:
    """The columns in `free` may have a weight above zero, and q r is their factorisation."""
    from scipy.linalg import qr_delete, qr_insert, solve_triangular

    def fit(q: Matrix, r: Matrix) -> Vector:
        size = r.shape[1]
        return solve_triangular(r[:size], target @ q[:, :size], check_finite=False) if size else np.zeros(0)

    rows, columns = matrix.shape
    lengths, rounding = np.linalg.norm(matrix, axis=0), 100 * np.finfo(float).eps
    q, r, weights = np.eye(rows), np.zeros((rows, 0)), np.zeros(0)
    free: list[int] = []
    for _ in range(iterations):
        rest = q[:, len(free) :]
        slopes = rest @ (target @ rest) @ matrix
        slopes[free] = 0
        while slopes.max(initial=0) > 0:
            column, size = int(slopes.argmax()), len(free)
            wider = qr_insert(q, r, matrix[:, column], size, "col", check_finite=False)
            if abs(wider[1][size, size]) > rounding * lengths[column] and (wanted := fit(*wider))[-1] > 0:
                break
            slopes[column] = 0  # it only seemed to help, by rounding
        else:
            solution = np.zeros(columns)
            solution[free] = weights
            return solution
        (q, r), weights = wider, np.append(weights, 0.0)
        free.append(column)
        while len(blocking := np.flatnonzero(wanted <= 0)):
            shares = weights[blocking] / np.maximum(weights[blocking] - wanted[blocking], np.finfo(float).tiny)
            first = int(blocking[shares.argmin()])
            weights = np.delete(np.maximum(weights + shares.min() * (wanted - weights), 0), first)
            q, r = qr_delete(q, r, first, which="col", check_finite=False)
            del free[first]
            wanted = fit(q, r)
        weights = wanted
    raise RuntimeError(f"non-negative least squares did not end within {iterations} iterations.")
