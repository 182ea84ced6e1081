"""What is left of a correction near an obstacle, once all that would move the robot unasked is taken out.

A correction aims for more room than the check asks, and would back the robot off to get it. Commands are compared by
their travel: where the robot comes to rest after one step of them, as (x, y, the body's reach times the turn).
"""

from __future__ import annotations

import numpy as np

from ..arrays import Matrix, Vector
from ..design import NonlinearDesign
from ..nonlinear.estimator import Estimator

STANDING = 0.012
"""A robot that has no further than this many metres to roll needs no brake."""
FUTILE, DEADBAND = 0.02, 0.1
"""A push would only chase the noise if its plan ends within these metres, or it is this share of the half range."""
ALONG = 0.3
"""The cosine from which a travel goes the way that was asked, and so steers round."""
DRIVES = 0.2
ROUNDING = 1e-3


class Modesty:
    def __init__(self, design: NonlinearDesign, estimator: Estimator, pose_states: list[int], reach: float) -> None:
        self._estimator, self._pose, self._scale = estimator, pose_states, np.array([1.0, 1.0, reach])
        self._steps, self._half = design.settings.horizon, design.envelope.half[len(design.state_names) :]
        self._drives = _driving_inputs(design, pose_states, self._half)
        noise = np.nan_to_num(design.model.sensor[pose_states[:2]], posinf=0.0)
        self._standing = max(STANDING, float(noise.max()))

    def stands(self, idle: Vector) -> bool:
        return bool(np.linalg.norm(self._travel(idle, idle)) < self._standing)

    def without_futile(self, command: Vector, cut: Vector, idle: Vector, plan: Matrix, creeps: bool) -> Vector:
        """Driving inputs that have been `cut` to next to nothing are idle. `plan` holds the states that follow."""
        way = plan[-1, self._pose[:2]] - plan[0, self._pose[:2]]
        if way @ way > (2 * FUTILE) ** 2:
            return command
        slight = (way @ way < FUTILE**2 and not creeps) | (np.abs(command - idle) < DEADBAND * self._half)
        return np.where(self._drives & cut & slight, idle, command)

    def without_push(self, command: Vector, wanted: Vector, idle: Vector) -> Vector:
        """What lies outside the span from idle to `wanted` stays if it steers round, or as far as it brakes."""
        modest = np.clip(command, np.minimum(idle, wanted), np.maximum(idle, wanted))
        if modest.tolist() == command.tolist():
            return command
        travel, coast = self._travel(command, idle), self._travel(idle, idle)
        asked = self._travel(wanted, idle) - coast
        size, length = np.linalg.norm(asked), np.linalg.norm(travel)
        if ALONG * length * size < travel @ asked <= (coast + asked) @ asked + ROUNDING * size and length > FUTILE:
            return command
        if np.linalg.norm(coast) < self._standing:
            return modest
        plain = self._travel(modest, idle)
        share = plain @ (plain - travel) / max((plain - travel) @ (plain - travel), 1e-18)
        return command if share >= 1 else modest + max(share, 0.0) * (command - modest)

    def _travel(self, command: Vector, idle: Vector) -> Vector:
        path = self._estimator.rollout(command, idle, self._steps)
        return (path[-1] - path[0])[self._pose] * self._scale


def _driving_inputs(design: NonlinearDesign, pose_states: list[int], half: Vector) -> Vector:
    """Which inputs move the robot from its place, and do not only turn it or its wheels."""
    state, command = np.split(design.rest, [design.model.sizes[0]])
    slope, effect = design.model.jacobians(state, command)
    reached = sum(np.linalg.matrix_power(slope, steps) @ effect for steps in range(5))
    shifts = np.hypot(*np.asarray(reached)[pose_states[:2]]) * half
    return shifts > DRIVES * shifts.max()
