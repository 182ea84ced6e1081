"""Flat RViz markers from arrays of points."""

from __future__ import annotations

import numpy as np
from geometry_msgs.msg import Point
from visualization_msgs.msg import Marker, MarkerArray

from ..core.arrays import Matrix
from .runtime import to_stamp

Colour = tuple[float, float, float, float]


def flat_marker(name: str, kind: int, points: Matrix, colour: Colour, width: float, height: float = 0.0) -> Marker:
    """Without points, it removes the marker of that name."""
    marker = Marker(ns=name, type=kind, action=Marker.ADD if len(points) else Marker.DELETE)
    marker.points = [Point(x=x, y=y) for x, y in np.asarray(points, float).reshape(-1, 2).tolist()]
    marker.color.r, marker.color.g, marker.color.b, marker.color.a = colour
    marker.scale.x = width
    if kind not in (Marker.LINE_LIST, Marker.LINE_STRIP):
        marker.scale.y = marker.scale.z = width
    marker.pose.position.z, marker.lifetime.sec = height, 1
    return marker


def marker_array(markers: list[Marker], frame: str, stamp: int) -> MarkerArray:
    for marker in markers:
        marker.header.frame_id, marker.header.stamp = frame, to_stamp(stamp)
    return MarkerArray(markers=markers)


def segments(*outlines: Matrix) -> Matrix:
    """The ends of each side of closed outlines, for a list of lines."""
    return np.vstack([np.zeros((0, 2)), *(np.roll(np.repeat(corners, 2, axis=0), -1, axis=0) for corners in outlines)])
