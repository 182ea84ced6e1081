"""What is left of a correction near an obstacle, once all that would move the robot unasked is taken out.

A correction aims for more room than the check asks, and would back the robot off to get it. Commands are compared by
their travel: where the robot comes to rest after one step of them, as (x, y, the body's reach times the turn).
"""

from __future__ import annotations

import math

import numpy as np

from ..arrays import Matrix, Vector
from ..design import NonlinearDesign
from ..nonlinear.estimator import Estimator
from ..nonlinear.native import kernel
from .world import World

STANDING = 0.012
"""A robot that has no further than this many metres to roll needs no brake."""
ROLLS_ON = 1.5
"""Unless a push has taken it this many times further after two horizons than after one: idle does not stop that."""
BRAKING = 3.0
"""Until its input has been idle, it is braked this many times more exactly."""
FUTILE, DEADBAND = 0.02, 0.1
"""A push would only chase the noise if its plan ends within these metres, or it is this share of the half range."""
PROCEEDS = 0.06
"""A robot may be turned from a standstill if its plan then gets this many metres the way that was asked."""
ALONG = 0.3
"""The cosine from which a travel goes the way that was asked, and so steers round."""
CLOSE, ALIKE, HEAD_ON = 0.05, 0.015, 0.25
"""A command heads for the nearest things, within these gaps, if it loses this share of its travel to them."""
LEAVING = 0.05
AT_THE_EDGE = 0.008
"""The unseen counts among the nearest things once the middle of one of its discs is this close."""
DRIVES, STIRS = 0.2, 0.05
ROUNDING = 1e-3


class Modesty:
    def __init__(self, design: NonlinearDesign, estimator: Estimator, world: World) -> None:
        self._world, pose_states, body = world, world.pose_states, world.body
        self._estimator, self._pose, self._scale = estimator, pose_states, np.array([1.0, 1.0, body.reach])
        self._outline_moves = slice(2 if len(body.corners) == 1 else 3)
        self._steps, self._half = design.settings.horizon, design.envelope.half[len(design.state_names) :]
        effects = (
            sum(_effects_at_rest(design, pose_states, steps) for steps in range(5)) * self._half * self._scale[:, None]
        )
        shifts = np.hypot(*effects[:2])
        self.drives = shifts > DRIVES * shifts.max()
        """Which inputs move the robot from its place, and do not only turn it or its wheels."""
        self._stirs = np.linalg.norm(effects[self._outline_moves], axis=0) > STIRS * shifts.max()
        noise = np.nan_to_num(design.model.sensor[pose_states[:2]], posinf=0.0)
        soon, late = (np.linalg.norm(_effects_at_rest(design, pose_states, k * self._steps)[:2]) for k in (1, 2))
        world.rolls_on = bool(late > ROLLS_ON * soon)
        self._standing = 0.0 if world.rolls_on else max(STANDING, float(noise.max()))
        self._version = -1
        self._known: dict[bytes, Vector] = {}

    def stands(self, idle: Vector) -> bool:
        return bool(np.linalg.norm(self._travel(idle, idle)) < self._standing)

    def stays(self, command: Vector, idle: Vector) -> bool:
        """Whether at most it turns on the spot."""
        return bool((command == idle)[self.drives].all()) and math.hypot(*self._travel(idle, idle)[:2]) < FUTILE

    def proceeds(self, plan: Matrix, wanted: Vector, idle: Vector) -> bool:
        asked = (self._travel(wanted, idle) - self._travel(idle, idle))[:2]
        return bool((plan[-1] - plan[0])[self._pose[:2]] @ asked > PROCEEDS * math.hypot(*asked))

    def is_inert(self, command: Vector, idle: Vector) -> bool:
        """Whether it leaves the outline where idle would, as when a disc turns, or a standing car steers."""
        return bool((command == idle)[self._stirs].all())

    def without_nudge(self, command: Vector, idle: Vector) -> Vector:
        """For a robot that stands too close: idle in place of a command that heads for what it is too close to.

        A plan allows that whenever noise shows the robot rolling away, and over many steps it would add up.
        """
        parked = np.where(self.drives, idle, command)
        return next((option for option in (command, parked) if not self.heads_in(option, idle)), idle)

    def heads_in(self, command: Vector, idle: Vector) -> bool:
        return bool(self._losses(command, idle)[0].max(initial=0.0) > HEAD_ON)

    def leaves(self, command: Vector, idle: Vector) -> bool:
        """Whether it gains on all that was seen nearest, and heads for nothing."""
        losses, seen = self._losses(command, idle)
        return bool(seen.any() and (losses < np.where(seen, -LEAVING, HEAD_ON)).all())

    def _losses(self, command: Vector, idle: Vector) -> tuple[Vector, Vector]:
        """For the nearest obstacles: the share of the command's travel that comes off the gap, and which were seen."""
        world, change = self._world.kernel, self._travel(command, idle) - self._travel(idle, idle)
        near = world.near[: world.c.near_count]
        gaps, seen = near["gap"], near["kind"] == kernel().SEEN
        least = min(gaps[seen].min(initial=np.inf) + ALIKE, CLOSE)
        chosen = gaps < np.where(seen, least, AT_THE_EDGE - near["radius"])
        near = near[chosen]
        x, y = near["normal_x"], near["normal_y"]
        levers = (near["x"] - world.c.x) * y - (near["y"] - world.c.y) * x
        losses = x * change[0] + y * change[1] + levers * change[2] / self._scale[2]
        return losses / (np.linalg.norm(change[self._outline_moves]) + 4e-5), seen[chosen]

    def without_futile(self, command: Vector, cut: Vector, idle: Vector, plan: Matrix, creeps: bool) -> Vector:
        """Driving inputs that have been `cut` to next to nothing are idle. `plan` holds the states that follow."""
        way = plan[-1, self._pose[:2]] - plan[0, self._pose[:2]]
        if way @ way > (2 * FUTILE) ** 2:
            return command
        slight = (way @ way < FUTILE**2 and not creeps) | (np.abs(command - idle) < DEADBAND * self._half)
        return np.where(self.drives & cut & slight, idle, command)

    def without_push(self, command: Vector, wanted: Vector, idle: Vector, plan: Matrix, too_close: bool) -> Vector:
        """What lies outside the span from idle to `wanted` stays if it steers round, or as far as it brakes."""
        modest = np.clip(command, np.minimum(idle, wanted), np.maximum(idle, wanted))
        if modest.tolist() == command.tolist():
            return command
        travel, coast = self._travel(command, idle), self._travel(idle, idle)
        asked = (self._travel(wanted, idle) - coast)[:2]
        size, length, ahead = math.hypot(*asked), math.hypot(*travel[:2]), travel[:2] @ asked
        steers = ALONG * length * size < ahead <= (coast[:2] + asked) @ asked + ROUNDING * size
        last = self._estimator.last_sent
        under_way = self._travel(last, idle)[:2] @ asked > (CLOSE if too_close else FUTILE) * size
        proceeds = self.proceeds(plan, wanted, idle)
        if (steers and under_way) or (proceeds and not too_close and (command == modest)[self.drives].all()):
            return command
        plain, result = self._travel(modest, idle), modest.copy()
        for inputs, part in ((self.drives, slice(2)), (~self.drives, slice(2, 3))):
            saved = (plain - travel)[part]
            if inputs is self.drives and steers and length > FUTILE and not too_close:
                result[inputs] = command[inputs]  # a holonomic base may slide along from a standstill
            elif np.linalg.norm(coast[part]) >= self._standing / (BRAKING if (last != idle)[inputs].any() else 1):
                share = plain[part] @ saved / max(saved @ saved, 1e-18)
                result[inputs] = (command if share >= 1 else modest + max(share, 0.0) * (command - modest))[inputs]
        return result

    def coast(self, command: Vector, idle: Vector) -> Matrix:
        return self._estimator.rollout(command, idle, self._steps)

    def _travel(self, command: Vector, idle: Vector) -> Vector:
        if self._version != self._estimator.version:
            self._version, self._known = self._estimator.version, {}
        if (key := command.tobytes()) not in self._known:
            path = self.coast(command, idle)
            self._known[key] = (path[-1] - path[0])[self._pose] * self._scale
        return self._known[key]


def _effects_at_rest(design: NonlinearDesign, pose_states: list[int], steps: int) -> Matrix:
    """What one step of each input, in a column, has done to the pose of a standing robot after so many more."""
    state, command = np.split(design.rest, [design.model.sizes[0]])
    slope, effect = design.model.jacobians(state, command)
    return (np.linalg.matrix_power(slope, steps) @ effect)[pose_states]
