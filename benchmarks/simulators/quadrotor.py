"""The Hummingbird of RotorPy, with drag and motor lag, in a cage. Its attitude loop holds the yaw."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from rotorpy.vehicles.hummingbird_params import quad_params
from rotorpy.vehicles.multirotor import Multirotor
from scipy.spatial.transform import Rotation

from pmpsc_ros.core.arrays import Vector

from .plant import Plant, Sheet, either_way

BY_VELOCITY = Sheet(
    dt=0.06,
    states=either_way(x=2, y=2) | {"z": (0.3, 2.5)} | either_way(vx=2, vy=2, vz=1.5),
    inputs=either_way(vx_cmd=2, vy_cmd=2, vz_cmd=1.5),
    noise=(0.002, 0.002, 0.002, 0.02, 0.02, 0.02),
    goals=("x", "y", "z"),
    goal_seconds=3.0,
    attack_steps=100,
    dither_steps=5,
)
BY_ATTITUDE = replace(
    BY_VELOCITY,
    states=BY_VELOCITY.states | either_way(roll=0.5, pitch=0.5, p=10, q=10),
    inputs=either_way(roll_cmd=0.4, pitch_cmd=0.4, thrust=0.5),  # the thrust is in weights, beyond hovering
    noise=(*BY_VELOCITY.noise, 0.005, 0.005, 0.02, 0.02),
)
GRAVITY = 9.81
WEIGHT = quad_params["mass"] * GRAVITY
SUBSTEPS = 3
VELOCITY_GAIN, MAX_TILT = 3.0, 0.4
CRUISE = np.array([1.2, 1.2, 0.8])  # m/s


class Quadrotor(Plant):
    """`by_velocity`, an autopilot of our own lies between, and the filter is told nothing of the attitude."""

    def __init__(self, by_velocity: bool) -> None:
        super().__init__(BY_VELOCITY if by_velocity else BY_ATTITUDE)
        self._by_velocity = by_velocity
        self._vehicle = Multirotor(
            quad_params | {"motor_noise_std": 0},
            control_abstraction="cmd_ctatt",
            integrator_kwargs={"method": "RK23", "first_step": 0.01, "rtol": 1e-2, "atol": 1e-3},
        )
        self._flight: dict[str, Vector] = {}

    def place(self) -> Vector:
        self._flight = {name: np.zeros(3) for name in ("v", "w", "wind")}
        self._flight["x"] = np.array([0.0, 0.0, 1.4]) + self.rng.uniform(-0.3, 0.3, 3)
        self._flight["q"] = Rotation.identity().as_quat()
        self._flight["rotor_speeds"] = np.full(4, (WEIGHT / (4 * quad_params["k_eta"])) ** 0.5)
        return self._true_state()

    def move(self, command: Vector) -> Vector:
        for _ in range(SUBSTEPS):
            roll, pitch, extra = self._attitude_for(command) if self._by_velocity else command
            thrust = WEIGHT * (1 + extra)
            if self._by_velocity:  # an autopilot makes up for the tilt
                thrust /= max(Rotation.from_quat(self._flight["q"]).as_matrix()[2, 2], 0.7)
            wanted = {"cmd_q": Rotation.from_euler("xyz", [roll, pitch, 0]).as_quat(), "cmd_thrust": thrust}
            self._flight = self._vehicle.step(self._flight, wanted, self.sheet.dt / SUBSTEPS)
        return self._true_state()

    def seek(self, targets: Vector) -> Vector:
        velocity = np.clip(1.2 * (targets - self.state[:3]), -CRUISE, CRUISE)
        return velocity if self._by_velocity else np.clip(self._attitude_for(velocity), -0.25, 0.25)

    def _attitude_for(self, velocity: Vector) -> Vector:
        forward, left, up = np.clip(VELOCITY_GAIN * (velocity - self._flight["v"]) / GRAVITY, -MAX_TILT, MAX_TILT)
        return np.array([-left, forward, up])

    def _true_state(self) -> Vector:
        flight = self._flight
        tilt = Rotation.from_quat(flight["q"]).as_euler("xyz")[:2]
        return np.concatenate([flight["x"], flight["v"], tilt, flight["w"][:2]])[: len(self.sheet.states)]
