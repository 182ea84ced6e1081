"""The filter's programme in other tools. Each contender maps (z, target) to the first nominal input."""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
from scipy import sparse

from pmpsc_ros import Design
from pmpsc_ros.core.arrays import Matrix, Vector
from pmpsc_ros.synthesis.envelope import one_sided

Contender = Callable[[Vector, Vector], Vector | None]


def _tightened(design: Design) -> list[tuple[Matrix, Vector]]:
    sets = ((design.state_limits, design.state_margins), (design.input_limits, design.input_margins))
    return [one_sided(limits.shrunk(margins)) for limits, margins in sets]


def clarabel(design: Design) -> Contender:
    """cvxpy, vectorised, parametrised and compiled once."""
    import cvxpy as cp

    (n, m), steps = design.B.shape, design.settings.horizon
    (state_rows, state_bounds), (input_rows, input_bounds) = _tightened(design)
    z, v = cp.Variable((n, steps + 1)), cp.Variable((m, steps + 1))
    start, target = cp.Parameter(n), cp.Parameter(m)
    following = cp.hstack([z[:, 1:], z[:, -1:]])
    rules = [
        z[:, 0] == start,
        following == design.A @ z + design.B @ v + design.offset[:, None],
        state_rows @ z[:, 1:] <= state_bounds[:, None],
        input_rows @ v <= input_bounds[:, None],
    ]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(v[:, 0] - target)), rules)

    def solve(nominal: Vector, wanted: Vector) -> Vector | None:
        start.value, target.value = nominal, wanted
        try:
            problem.solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return None
        return v.value[:, 0] if problem.status == cp.OPTIMAL else None

    return solve


def _sparse_form(design: Design) -> tuple[sparse.csc_matrix, Vector, Vector, slice]:
    """Rows and bounds over (z_0 .. z_N, v_0 .. v_N), and where v_0 stands. The first n rows set z_0."""
    (n, m), steps = design.B.shape, design.settings.horizon
    (state_rows, state_bounds), (input_rows, input_bounds) = _tightened(design)
    each = sparse.identity(steps + 1)
    following = sparse.csr_matrix(np.eye(steps + 1)[[*range(1, steps + 1), steps]])
    rows = sparse.bmat(
        [
            [sparse.eye(n, n * (steps + 1)), None],
            [sparse.kron(following, np.eye(n)) - sparse.kron(each, design.A), -sparse.kron(each, design.B)],
            [sparse.kron(sparse.eye(steps, steps + 1, 1), state_rows), None],
            [None, sparse.kron(each, input_rows)],
        ],
        format="csc",
    )
    rows.eliminate_zeros()
    equal = np.r_[np.zeros(n), np.tile(design.offset, steps + 1)]
    upper = np.r_[equal, np.tile(state_bounds, steps), np.tile(input_bounds, steps + 1)]
    first = n * (steps + 1)
    return rows, np.r_[equal, np.full(len(upper) - len(equal), -np.inf)], upper, slice(first, first + m)


def osqp(design: Design) -> Contender:
    """OSQP on the sparse form, warm-started, at its default accuracy."""
    from osqp import OSQP

    rows, lower, upper, first = _sparse_form(design)
    n, slope = len(design.A), np.zeros(rows.shape[1])
    slope[first] = 1
    model = OSQP()
    model.setup(sparse.diags(slope, format="csc"), slope, rows, lower, upper, verbose=False)

    def solve(nominal: Vector, wanted: Vector) -> Vector | None:
        lower[:n], upper[:n], slope[first] = nominal, nominal, -wanted
        model.update(q=slope, l=lower, u=upper)
        answer = model.solve(raise_error=False)
        return answer.x[first] if answer.info.status == "solved" else None

    return solve


def ipopt(design: Design) -> Contender:
    """CasADi and IPOPT on the sparse form, built once and started from the last answer."""
    import casadi

    rows, lower, upper, first = _sparse_form(design)
    n, guess = len(design.A), np.zeros(rows.shape[1])
    plan, target = casadi.MX.sym("plan", len(guess)), casadi.MX.sym("target", len(design.K))
    problem = {"x": plan, "p": target, "f": casadi.sumsqr(plan[first] - target), "g": casadi.DM(rows) @ plan}
    options = {
        "print_level": 0,
        "sb": "yes",
        "hessian_constant": "yes",
        "jac_c_constant": "yes",
        "jac_d_constant": "yes",
    }
    solver = casadi.nlpsol("filter", "ipopt", problem, {"ipopt": options, "print_time": False})

    def solve(nominal: Vector, wanted: Vector) -> Vector | None:
        lower[:n], upper[:n] = nominal, nominal
        guess[:] = solver(x0=guess, p=wanted, lbg=lower, ubg=upper)["x"].full().ravel()
        return guess[first].copy() if solver.stats()["success"] else None

    return solve


def ampyc(design: Design) -> Contender:
    """ampyc's PSF with Clarabel. It has no offset and ends in an ellipsoid, so it works about the
    design's steady state, with the largest level set of the gain's cost that fits the limits.
    """
    from ampyc.controllers import PSF
    from scipy.linalg import solve_discrete_lyapunov

    (n, m), rest = design.B.shape, design.terminal
    (state_rows, state_bounds), (input_rows, input_bounds) = _tightened(design)
    states = SimpleNamespace(A=state_rows, b=state_bounds - state_rows @ rest.state)
    inputs = SimpleNamespace(A=input_rows, b=input_bounds - input_rows @ rest.input)
    cost = solve_discrete_lyapunov((design.A + design.B @ design.K).T, np.diag(design.envelope.half[:n] ** -2.0))
    rows = np.vstack([state_rows, input_rows @ design.K])
    level = (np.r_[states.b, inputs.b] ** 2 / ((rows @ np.linalg.inv(cost)) * rows).sum(axis=1)).min()
    system = SimpleNamespace(n=n, m=m, A=design.A, B=design.B, X=states, U=inputs)
    psf = PSF(system, SimpleNamespace(N=design.settings.horizon), (cost + cost.T) / 2 / level, solver="CLARABEL")

    def solve(nominal: Vector, wanted: Vector) -> Vector | None:
        control, _, error = psf.solve(nominal - rest.state, {"u_L": wanted - rest.input})
        return None if error else control[:, 0] + rest.input

    return solve


CONTENDERS = {"cvxpy + Clarabel": clarabel, "OSQP": osqp, "CasADi + IPOPT": ipopt, "ampyc PSF": ampyc}
