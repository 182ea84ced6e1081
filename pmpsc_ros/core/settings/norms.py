"""A bound on Euclidean norms, as the linear inequalities of a polytope inside it.

For unit directions d whose convex hull holds the ball of radius `share`, |y| <= max(d . y) / share.
So a plan that meets every row meets the norm, and no direction loses more than 1 - share of its reach.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence
from functools import cache

import numpy as np

from ..arrays import Matrix
from ..errors import SettingsError
from .convex import Affine, Sum, combined, parse_sum
from .inequality import MAX_LENGTH, Inequality, comparison, parse_inequality

MAX_DIMENSION = 3
MAX_FACES = 400
POLYGON_SIDES = 16
SUBDIVISIONS = 4
"""Of an icosahedron's edges. Like the polygon, that loses under 2% and has a face across each axis."""


def parse_constraint(text: str, names: Sequence[str]) -> list[Inequality]:
    """The rows of one entry of `constraints`. All carry its text."""
    if len(text) > MAX_LENGTH or not re.search(r"[(^]|\*\*|\b(\w+)\s*\*\s*\1\b(?<![\d.])", text):
        return [parse_inequality(text, names)]
    try:
        sides = [parse_sum(piece, names) for piece in comparison(text)]
        if len(sides) == 3 and any(side.squares or side.norms for side in sides):
            raise ValueError("a norm or a square takes only an upper bound, as in `norm(vx, vy) <= 0.5`.")
        if len(sides) == 3:
            return [_between(text, *sides)]
        return _rows(text, sides[0].plus(sides[1].times(-1.0)))
    except ValueError as cause:
        raise SettingsError(f"cannot use the constraint `{text[:200]}`: {cause}") from None


@cache
def directions(dimension: int) -> tuple[Matrix, float]:
    """Unit rows, the opposite of each as far from the end as it is from the start, and their `share`."""
    if dimension == 1:
        half, share = np.ones((1, 1)), 1.0
    elif dimension == 2:
        angles = 2 * np.pi * np.arange(POLYGON_SIDES // 2) / POLYGON_SIDES
        half, share = np.column_stack([np.cos(angles), np.sin(angles)]), math.cos(math.pi / POLYGON_SIDES)
    else:
        half, share = _geodesic_dome()
    half = np.where(np.abs(half) < 1e-12, 0.0, half)
    return np.vstack([half, -half[::-1]]), share


def _geodesic_dome() -> tuple[Matrix, float]:
    from scipy.spatial import ConvexHull

    golden = (1 + math.sqrt(5)) / 2
    corners = np.array([np.roll([0, a, b * golden], turn) for a in (1, -1) for b in (1, -1) for turn in range(3)])
    mixes = np.array([mix for mix in itertools.product(range(SUBDIVISIONS + 1), repeat=3) if sum(mix) == SUBDIVISIONS])
    points = np.unique((mixes @ corners[ConvexHull(corners).simplices]).reshape(-1, 3).round(9) + 0.0, axis=0)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    half = points[len(points) // 2 :]
    return half[np.argsort(-half[:, 0], kind="stable")], float(-ConvexHull(points).equations[:, -1].max())


def _between(text: str, low: Sum, middle: Sum, high: Sum) -> Inequality:
    if not (low.is_number and high.is_number and -math.inf < low.constant < high.constant):
        raise ValueError("a double inequality needs a smaller and a larger number at its ends.")
    return _row(text, middle.affine, low.constant, high.constant)


def _rows(text: str, excess: Sum) -> list[Inequality]:
    """The rows of excess <= 0."""
    if any(not factor > 0 for factor, _ in (*excess.norms, *excess.squares)):
        raise ValueError("a norm or a square can only be kept below a bound. What lies outside a ball is not convex.")
    if (excess.norms or excess.squares) and not (excess.has_linear_terms or excess.constant < 0):
        raise ValueError("its bound must be above zero.")
    if excess.squares:
        parts = excess.roots()
        excess = Sum({"": -math.sqrt(-excess.constant)}, norms=((1.0, parts),))
    if (size := max((len(parts) for _, parts in excess.norms), default=0)) > MAX_DIMENSION:
        raise ValueError(f"its norm has {size} entries, and the limit is {MAX_DIMENSION}.")
    shapes = [directions(len(parts)) for _, parts in excess.norms]
    if (count := math.prod(len(rows) for rows, _ in shapes)) > MAX_FACES:
        raise ValueError(f"its norms would need more than {MAX_FACES} faces. Add up fewer of them.")
    least = min((share for _, share in shapes), default=1.0)
    choices = [
        [(least * factor / share, combined(*zip(row, parts, strict=True))) for row in rows.tolist()]
        for (factor, parts), (rows, share) in zip(excess.norms, shapes, strict=True)
    ]
    faces = [combined(*choice) for choice in itertools.product(*choices)]
    if excess.has_linear_terms or not excess.norms:
        return [_row(text, combined((1.0, face), (least, excess.affine)), -math.inf, 0.0) for face in faces]
    reach = -least * excess.constant
    rows = [_row(text, face, -reach, reach) for face in faces[: count // 2] if Sum(face).has_linear_terms]
    if len(rows) < count // 2:
        raise ValueError("the entries of its norms must be signals that can vary apart from each other.")
    return rows


def _row(text: str, affine: Affine, lower: float, upper: float) -> Inequality:
    weights, shift = {name: weight for name, weight in affine.items() if name and weight}, affine.get("", 0.0)
    if not weights or not all(map(math.isfinite, (upper - shift, *weights.values()))):
        raise ValueError("it must involve a signal, and only finite numbers.")
    return Inequality(text, weights, lower - shift, upper - shift)
