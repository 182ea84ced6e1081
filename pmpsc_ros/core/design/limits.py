"""The state and input limits as polytopes with named rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Matrix, Vector
from ..settings import Settings


@dataclass(frozen=True, eq=False)
class Polytope:
    """The set lower <= rows @ x <= upper. A bound may be infinite."""

    rows: Matrix
    lower: Vector
    upper: Vector
    names: tuple[str, ...]

    @property
    def sides(self) -> int:
        """How many of the bounds are finite."""
        return int(np.isfinite(self.lower).sum() + np.isfinite(self.upper).sum())

    def shrunk(self, margins: Vector | float) -> Polytope:
        return Polytope(self.rows, self.lower + margins, self.upper - margins, self.names)

    def excess(self, points: Matrix) -> Matrix:
        """How far each point is beyond each row's bounds; negative inside."""
        values = points @ self.rows.T
        return np.maximum(values - self.upper, self.lower - values)

    def contains(self, point: Vector, tolerance: float = 0.0) -> bool:
        return bool((self.excess(point) <= tolerance).all())

    def half_widths(self, scale: Vector) -> Vector:
        """Each row's own unit: half its width, or its swing over +-`scale` where it has one bound."""
        width = self.upper - self.lower
        return np.where(np.isfinite(width), width / 2, np.abs(self.rows) @ scale)

    def rescaled(self, centre: Vector, scale: Vector, units: Vector) -> Polytope:
        """The same set in terms of (x - centre) / scale, with each row divided by its unit."""
        shift = self.rows @ centre
        rows = self.rows * scale / units[:, None]
        return Polytope(rows, (self.lower - shift) / units, (self.upper - shift) / units, self.names)


def stack(*parts: Polytope) -> Polytope:
    """The intersection of `parts`."""
    return Polytope(
        np.vstack([part.rows for part in parts]),
        np.concatenate([part.lower for part in parts]),
        np.concatenate([part.upper for part in parts]),
        tuple(name for part in parts for name in part.names),
    )


def limits_of(settings: Settings, names: Sequence[str]) -> Polytope:
    """The set for the states or for the inputs: a row for each limited signal, then the constraints, then the rates.

    A rate's row is zero, which is how fast a steady command changes. `change_rows` has the rest of it.
    """
    rows = [({name: 1.0}, *settings.limit(name), name) for name in names if np.isfinite(settings.limit(name)).any()]
    rows += [
        (item.weights, item.lower, item.upper, item.text)
        for item in settings.inequalities
        if next(iter(item.weights)) in names
    ]
    rows += [
        ({}, -settings.rate(name), settings.rate(name), f"{name}.rate") for name in settings.rated if name in names
    ]
    matrix = np.zeros((len(rows), len(names)))
    for index, (weights, *_) in enumerate(rows):
        matrix[index, [names.index(name) for name in weights]] = list(weights.values())
    lower, upper = (np.array([row[side] for row in rows], dtype=float) for side in (1, 2))
    return Polytope(matrix, lower, upper, tuple(row[3] for row in rows))


def change_rows(settings: Settings, limits: Polytope) -> Matrix:
    """What a command's change since the last tick adds to each row of the input `limits`."""
    names, rated = settings.command.names, settings.rated
    rows = np.eye(len(names))[[names.index(name) for name in rated]] / settings.dt
    return np.pad(rows, ((len(limits.names) - len(rated), 0), (0, 0)))


def clip_into(limits: Polytope, point: Vector, inside: Vector) -> Vector:
    """Bring an input into `limits`: each signal to its own range, then along the line to `inside`."""
    size = len(point)
    point = np.clip(point, limits.lower[:size], limits.upper[:size])
    if len(limits.names) == size or limits.contains(point):
        return point
    values, start = limits.rows @ point, limits.rows @ inside
    bounds = np.clip(values, limits.lower, limits.upper)
    outside = bounds != values
    share = ((bounds - start)[outside] / (values - start)[outside]).min(initial=1.0)
    return inside + (point - inside) * share * (1 - 1e-9)


def correction_weights(settings: Settings, scale: Vector) -> Vector:
    """Weights on the changes of inputs that are divided by `scale`. The smallest is 1."""
    if settings.command.weights:
        weights = scale * settings.command.weights
    else:
        weights = scale if scale.max() <= 10 * scale.min() else np.ones(len(scale))
    return np.minimum(weights / weights.min(), 1e3)
