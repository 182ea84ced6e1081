"""Roll, pitch and yaw: Z-Y-X Euler angles, as REP 103 has them. Quaternions are (x, y, z, w)."""

from __future__ import annotations

import math
from collections.abc import Sequence

ANGLES = ("roll", "pitch", "yaw")


def euler_angle(parts: Sequence[float], name: str) -> float:
    """A quaternion need not be of unit length, but one of zeros is no orientation."""
    x, y, z, w = map(float, parts)
    size = x * x + y * y + z * z + w * w
    if not 0 < size < math.inf:
        return math.nan
    if name == "roll":
        return math.atan2(2 * (w * x + y * z), size - 2 * (x * x + y * y))
    if name == "pitch":
        return math.asin(min(max(2 * (w * y - z * x) / size, -1.0), 1.0))
    return math.atan2(2 * (w * z + x * y), size - 2 * (y * y + z * z))


def quaternion(roll: float, pitch: float, yaw: float) -> tuple[float, float, float, float]:
    (cr, sr), (cp, sp), (cy, sy) = ((math.cos(angle / 2), math.sin(angle / 2)) for angle in (roll, pitch, yaw))
    return (
        sr * cp * cy - cr * sp * sy,
        cr * sp * cy + sr * cp * sy,
        cr * cp * sy - sr * sp * cy,
        cr * cp * cy + sr * sp * sy,
    )
