"""The Husky of PyBullet: four wheels that skid to steer, behind a velocity loop of our own."""

from __future__ import annotations

import math

import numpy as np

from pmpsc_ros.core.arrays import Vector

from .bullet import hushed, new_world
from .plant import FREE, Plant, Sheet, either_way

ROOM = Sheet(
    dt=0.1,
    states=either_way(x=3, y=3) | {"yaw": FREE} | either_way(v=1, w=1.5),
    inputs=either_way(v_cmd=1, w_cmd=1.5),
    noise=(0.01, 0.01, 0.005, 0.01, 0.01),
    goals=("x", "y"),
    goal_seconds=7.0,
    attack_steps=100,
    settings={"state.angles": ["yaw"]},
)
SPEEDS = Sheet(
    dt=0.1,
    states=either_way(v=0.5, w=1),
    inputs=either_way(v_cmd=1, w_cmd=2),
    noise=(0.01, 0.01),
    goals=("v", "w"),
    goal_seconds=2.0,
    attack_steps=120,
)
SUBSTEPS = 12
SUBSTEP = ROOM.dt / SUBSTEPS
LOOP_TIME = 0.15  # s
HALF_TRACK, WHEEL_RADIUS = 0.35, 0.17775  # m
WHEELS = {2: -1, 3: 1, 4: -1, 5: 1}  # each joint's side
MAX_TORQUE = 100.0  # N m


class Husky(Plant):
    """In a room, with any heading. Or, not `in_room`, with only its speeds known and limited."""

    def __init__(self, in_room: bool) -> None:
        super().__init__(ROOM if in_room else SPEEDS)
        self._in_room, self._wanted = in_room, np.zeros(2)
        with hushed():
            self._world = world = new_world(SUBSTEP)
            world.createMultiBody(0, world.createCollisionShape(world.GEOM_PLANE))
            self._body = world.loadURDF("husky/husky.urdf", [0, 0, 0.01])
        for _ in range(round(1 / SUBSTEP)):  # it drops on to its wheels
            world.stepSimulation()
        self._standing = world.saveState()

    def place(self) -> Vector:
        world, heading = self._world, self.rng.uniform(-math.pi, math.pi)
        world.restoreState(self._standing)
        (*_, height), _ = world.getBasePositionAndOrientation(self._body)
        place = [*self.rng.uniform(-1, 1, 2), height]
        world.resetBasePositionAndOrientation(self._body, place, world.getQuaternionFromEuler([0, 0, heading]))
        self._wanted[:] = 0.0
        return self._true_state()

    def move(self, command: Vector) -> Vector:
        world = self._world
        for _ in range(SUBSTEPS):
            self._wanted += SUBSTEP / LOOP_TIME * (command - self._wanted)
            speed, turn = self._wanted
            spins = [(speed + side * HALF_TRACK * turn) / WHEEL_RADIUS for side in WHEELS.values()]
            world.setJointMotorControlArray(
                self._body, list(WHEELS), world.VELOCITY_CONTROL, targetVelocities=spins, forces=[MAX_TORQUE] * 4
            )
            world.stepSimulation()
        return self._true_state()

    def seek(self, targets: Vector) -> Vector:
        if not self._in_room:
            return targets
        east, north = targets - self.state[:2]
        off_course = math.remainder(math.atan2(north, east) - self.state[2], math.tau)
        return np.array([min(math.hypot(east, north), 0.7) * math.cos(off_course), np.clip(2 * off_course, -1, 1)])

    def _true_state(self) -> Vector:
        position, attitude = self._world.getBasePositionAndOrientation(self._body)
        (east, north, _), (_, _, turn) = self._world.getBaseVelocity(self._body)
        *_, yaw = self._world.getEulerFromQuaternion(attitude)
        speeds = [east * math.cos(yaw) + north * math.sin(yaw), turn]
        return np.array([*position[:2], yaw, *speeds] if self._in_room else speeds)
