"""The kernel's mathematics in plain NumPy and cvxpy, from a model's own public functions."""

import cvxpy as cp
import numpy as np
from scipy.stats import norm


def step_errors(model, x, u):
    """The covariance of one step's noise, and the effect of each unit of doubt."""
    features, spread = model.features(x, u), np.eye(len(x))[model.targets].T
    noise = model.noise + np.diag(spread @ (model.scatter * features) ** 2)
    values, support = model.support.rows @ np.r_[x, u], model.support
    beyond = values - np.clip(values, support.lower, support.upper)
    return noise, np.hstack([spread * features @ model.doubt, support.doubt.T * beyond])


def measured(model, covariance, factor=1.0):
    """The Kalman gain, and the covariance after a reading."""
    used = np.flatnonzero(np.isfinite(model.sensor))
    pick = np.eye(len(covariance))[used]
    gain = covariance @ pick.T @ np.linalg.inv(pick @ covariance @ pick.T + factor * np.diag(model.sensor[used] ** 2))
    return gain, covariance - gain @ pick @ covariance


def stage_weights(problem, signals):
    """Each stage's weights: the plain ones, raised for a signal that is near a limit of its own."""
    weights = np.tile(problem.rules.gain_weights[: signals.shape[1]], (len(signals), 1))
    rooms = np.clip(-problem.limits.excess(signals), 0, 1)
    plain = weights.copy()
    for row, kind, room in zip(problem.limits.rows, problem.kinds, rooms.T, strict=True):
        if kind < 2 and np.count_nonzero(row) == 1:
            least, signal = problem.rules.least_room[kind], np.flatnonzero(row)[0]
            weights[:, signal] = np.maximum(weights[:, signal], plain[:, signal] * ((1 + least) / (room + least)) ** 2)
    return weights


def gains(model, states, inputs, all_weights):
    found, n = [], states.shape[1]
    cost = 3 * np.diag(all_weights[-1, :n])
    for x, u, weights in zip(states[::-1], inputs[::-1], all_weights[::-1], strict=True):
        a, b = model.jacobians(x, u)
        found.append(-np.linalg.solve(np.diag(weights[n:]) + b.T @ cost @ b, b.T @ cost @ a))
        cost = np.diag(weights[:n]) + a.T @ cost @ (a + b @ found[-1])
        cost = (cost + cost.T) / 2
    return np.array(found[::-1])


def tube(model, states, inputs, feedback, error, scale):
    """The covariance of (x, u) at each stage."""
    n, found = len(error), []
    shaken, effect = np.zeros((n, n)), 0 * step_errors(model, states[0], inputs[0])[1]
    for x, u, gain in zip(states, inputs, feedback, strict=True):
        both = np.vstack([np.eye(n), gain])
        found.append(both @ (shaken + scale**2 * effect @ effect.T) @ both.T + np.pad(error, (0, len(u))))
        (a, b), (noise, doubt) = model.jacobians(x, u), step_errors(model, x, u)
        before = a @ error @ a.T + scale**2 * noise
        error, closed = measured(model, before, scale**2)[1], a + b @ gain
        shaken, effect = closed @ shaken @ closed.T + before - error, closed @ effect + doubt
    return np.array(found)


def risks(limits, is_input, signals, covariances):
    """For each stage, the summed chances that its state, or the input that led to it, is beyond a limit."""
    values = signals @ limits.rows.T
    spreads = np.sqrt(np.maximum(np.einsum("ki,jil,kl->jk", limits.rows, covariances, limits.rows), 1e-300))
    chances = norm.sf((limits.upper - values) / spreads) + norm.sf((values - limits.lower) / spreads)
    return np.r_[0, chances[1:, ~is_input].sum(axis=1), 0] + np.r_[0, chances[:, is_input].sum(axis=1)]


def correction(problem, plan, cost, target):
    """The change of the first input that solves the correction's programme, written out in full."""
    n, m, stages = problem.n, problem.m, problem.stages
    signals, jacobians = plan.signals[:, : n + m], plan.jacobians[:, :, : n + m]
    steps = np.vstack([np.diff(signals[:, :n], axis=0), plan.drift])
    maps = [np.vstack([np.zeros((n, stages * m)), np.eye(m, stages * m)])]  # all inputs' changes -> a stage's
    for stage in range(1, stages):
        maps.append(np.vstack([jacobians[stage - 1] @ maps[-1], np.eye(m, stages * m, stage * m)]))

    def terms(stage):
        weights = cost.final_motion if stage == stages - 1 else cost.motion
        yield weights, (jacobians[stage] - np.eye(n, n + m)) @ maps[stage], steps[stage]
        yield cost.proximal[: n + m], maps[stage], np.zeros(n + m)
        yield cost.idle_weights, maps[stage][n:], signals[stage, n:] - cost.idle
        yield cost.target_weights[stage], maps[stage][n:], signals[stage, n:] - target

    later = [term for stage in range(int(cost.c.unbiased), stages) for term in terms(stage)]
    matrix = np.vstack([np.sqrt(weights)[:, None] * rows for weights, rows, _ in later])
    offset = np.concatenate([np.sqrt(weights) * start for weights, _, start in later])
    change = cp.Variable(stages * m)
    if cost.c.unbiased:  # only the part that other later inputs could have avoided counts
        basis = np.linalg.qr(matrix[:, m:])[0]
        first = cp.multiply(np.sqrt(cost.target_weights[0]), signals[0, n:] + change[:m] - target)
        total = cp.sum_squares(first) + cp.sum_squares(basis.T @ matrix @ change + basis.T @ offset)
    else:
        total = cp.sum_squares(matrix @ change + offset)
    rows = plan.rows[: plan.c.row_count]
    slopes = np.array([plan.gradients[row["gradient"], : n + m] @ maps[row["stage"]] for row in rows])
    for sign, aim in ((1, rows["aim_upper"]), (-1, rows["aim_lower"])):
        kept = np.isfinite(aim)
        missed = sign * (rows["value"][kept] + slopes[kept] @ change - aim[kept]) / rows["give"][kept]
        total += cost.c.price * cp.sum_squares(cp.pos(missed))
    cp.Problem(cp.Minimize(total)).solve(solver=cp.CLARABEL)
    return change.value[:m]
