"""The KUKA iiwa of PyBullet: seven joints under gravity, driven by torques or by a position servo of our own."""

from __future__ import annotations

import numpy as np

from pmpsc_ros.core.arrays import Vector

from .bullet import hushed, new_world
from .plant import Limits, Plant, Sheet, either_way

JOINTS = range(7)
TRAVEL = np.array([2.8, 1.9, 2.8, 1.9, 2.8, 1.9, 2.9])  # rad, a little inside the stops
TOP_SPEEDS = np.array([1.7, 1.7, 1.7, 2.2, 2.4, 3.1, 3.1])  # rad/s
TORQUES = np.array([40, 80, 20, 30, 2, 2, 0.5])  # N m that a planner may ask for
MOTOR_TORQUES = (320, 320, 176, 176, 110, 40, 40)
DAMPING = np.array([0.5, 0.5, 0.5, 0.5, 0.05, 0.05, 0.05])
DT, SUBSTEPS = 0.025, 6
POSITION_GAIN, SPEED_GAIN = 5.0, 20.0  # 1/s


def _each_joint(prefix: str, halves: Vector) -> Limits:
    return either_way(**{f"{prefix}{joint + 1}": float(halves[joint]) for joint in JOINTS})


class Arm(Plant):
    def __init__(self, servo: bool, rates: str = "measured") -> None:
        sheet = Sheet(
            dt=DT,
            states=_each_joint("q", TRAVEL) | _each_joint("dq", TOP_SPEEDS),
            inputs=_each_joint("u", TRAVEL + 0.15 if servo else TORQUES),
            noise=(2e-4,) * len(JOINTS) + (0.01,) * len(JOINTS),
            goals=tuple(_each_joint("q", TRAVEL)),
            goal_seconds=3.0,
            attack_steps=200,
            dither=0.03 if servo else 0.05,
            settings={"command.idle": [0.0] * len(JOINTS)} if servo else {},
        )
        super().__init__(sheet, rates)
        self._servo = servo
        with hushed():
            self._world = new_world(DT / SUBSTEPS)
            self._body = self._world.loadURDF("kuka_iiwa/model.urdf", useFixedBase=True)
        for joint in JOINTS:
            self._world.changeDynamics(self._body, joint, jointDamping=DAMPING[joint])

    def place(self) -> Vector:
        for joint, angle in enumerate(self.rng.uniform(-0.1, 0.1, len(JOINTS))):
            self._world.resetJointState(self._body, joint, angle, 0)
        self._motors(self._world.VELOCITY_CONTROL, forces=np.zeros(len(JOINTS)))  # releases the brakes
        return self._joints().ravel()

    def move(self, command: Vector) -> Vector:
        world = self._world
        for _ in range(SUBSTEPS):
            if self._servo:
                angles, speeds = self._joints()
                change = SPEED_GAIN * DT / SUBSTEPS * (POSITION_GAIN * (command - angles) - speeds)
                self._motors(world.VELOCITY_CONTROL, targetVelocities=speeds + change, forces=MOTOR_TORQUES)
            else:
                self._motors(world.TORQUE_CONTROL, forces=command)
            world.stepSimulation()
        return self._joints().ravel()

    def seek(self, targets: Vector) -> Vector:
        angles, speeds = np.split(self.state, 2)
        wanted = np.clip(2 * (targets - angles), -0.6 * TOP_SPEEDS, 0.6 * TOP_SPEEDS)
        if self._servo:
            return angles + wanted / POSITION_GAIN
        motion = (angles, speeds, 12 * (wanted - speeds))
        return self._world.calculateInverseDynamics(self._body, *map(list, motion)) + DAMPING * speeds

    def _motors(self, mode: int, **targets: object) -> None:
        self._world.setJointMotorControlArray(self._body, list(JOINTS), mode, **targets)

    def _joints(self) -> Vector:
        """The angles and the speeds, as two rows."""
        return np.array([joint[:2] for joint in self._world.getJointStates(self._body, list(JOINTS))]).T
