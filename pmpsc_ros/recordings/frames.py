"""The frames of a bag that are fixed to each other, from `/tf_static` and from what never changes on `/tf`."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ..core.arrays import Matrix

SAME = 1e-4


class Frames:
    """Poses are 4 by 4 matrices. As in tf2, a frame has one parent, and its last static transform counts.

    `disputed` holds the frames that were given several static transforms, and `moving` those that changed on `/tf`.
    """

    def __init__(self) -> None:
        self._parents: dict[str, tuple[str, Matrix]] = {}
        self._static: set[str] = set()
        self.disputed: set[str] = set()
        self.moving: set[str] = set()

    def add(self, message: Any, static: bool) -> None:
        for entry in message.transforms:
            child, parent = frame_name(entry.child_frame_id), frame_name(entry.header.frame_id)
            if not static and (child in self._static or child in self.moving):
                continue
            pose, known = _matrix(entry.transform), self._parents.get(child)
            if pose is None:
                continue
            if known and (known[0] != parent or np.abs(known[1] - pose).max() > SAME):
                if not static:
                    self.moving.add(child)
                elif child in self._static:
                    self.disputed.add(child)
            if static:
                self._static.add(child)
                self.moving.discard(child)
            self._parents[child] = parent, pose

    def lineage(self, frame: str) -> list[str]:
        """The frame, its parent and so on, for as long as each is fixed to the next."""
        line = [frame]
        while line[-1] in self._parents and line[-1] not in self.moving and self._parents[line[-1]][0] not in line:
            line.append(self._parents[line[-1]][0])
        return line

    def pose(self, frame: str, within: str) -> Matrix | None:
        """None unless the two are fixed to each other."""
        lines = self.lineage(frame), self.lineage(within)
        common = next((name for name in lines[0] if name in lines[1]), None)
        if common is None:
            return None
        poses = [np.eye(4), np.eye(4)]
        for side, line in enumerate(lines):
            for name in line[: line.index(common)]:
                poses[side] = self._parents[name][1] @ poses[side]
        return np.linalg.solve(poses[1], poses[0])

    def knows(self, frame: str) -> bool:
        return frame in self.names

    @property
    def names(self) -> list[str]:
        return sorted({*self._parents, *(parent for parent, _ in self._parents.values())})


def frame_name(text: str) -> str:
    """ROS 1 wrote a `/` first."""
    return text.lstrip("/")[:100]


def as_mount(pose: Matrix) -> list[float]:
    """x, y, z, roll, pitch, yaw."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # looking straight up or down, roll and yaw are one angle
        angles = Rotation.from_matrix(pose[:3, :3]).as_euler("xyz")
    return [round(float(value), 4) + 0.0 for value in (*pose[:3, 3], *angles)]


def _matrix(transform: Any) -> Matrix | None:
    place, turn, pose = transform.translation, transform.rotation, np.eye(4)
    values = np.array([place.x, place.y, place.z, turn.x, turn.y, turn.z, turn.w])
    if not (np.abs(values) < 1e7).all() or abs(np.linalg.norm(values[3:]) - 1) > 0.1:
        return None
    pose[:3, 3], pose[:3, :3] = values[:3], Rotation.from_quat(values[3:]).as_matrix()
    return pose
