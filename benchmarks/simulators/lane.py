"""A BMW 320i in a straight lane: the single-track model of CommonRoad, whose tyres slip."""

from __future__ import annotations

import numpy as np
from vehiclemodels.parameters_vehicle2 import parameters_vehicle2
from vehiclemodels.vehicle_dynamics_st import vehicle_dynamics_st

from pmpsc_ros.core.arrays import Vector

from .plant import Plant, Sheet, either_way

SHEET = Sheet(
    dt=0.05,
    states=either_way(y=0.9, psi=0.15, delta=0.1) | {"v": (5, 30)} | either_way(r=0.4, beta=0.08),
    inputs={"steer_rate": (-0.4, 0.4), "accel": (-4, 2.5)},
    noise=(0.02, 0.002, 0.001, 0.05, 0.003, 0.002),
    goals=("y", "v"),
    goal_seconds=5.0,
    attack_steps=200,
    dither=0.25,
    dither_steps=5,
    settings={"horizon": 40},
)
THEIR_ORDER = ("x", "y", "delta", "v", "psi", "r", "beta")
OURS = [THEIR_ORDER.index(name) for name in SHEET.states]
SUBSTEPS = 10
WHEELBASE = 2.58  # m
CRAWL = 2.0  # m/s


class Lane(Plant):
    def __init__(self) -> None:
        super().__init__(SHEET)
        self._car, self._theirs = parameters_vehicle2(), np.zeros(len(THEIR_ORDER))

    def place(self) -> Vector:
        self._theirs[:] = 0.0
        self._theirs[THEIR_ORDER.index("v")] = self.rng.uniform(10, 25)
        return self._theirs[OURS]

    def move(self, command: Vector) -> Vector:
        for _ in range(SUBSTEPS):
            self._theirs += np.multiply(vehicle_dynamics_st(self._theirs, command, self._car), SHEET.dt / SUBSTEPS)
        return self._theirs[OURS]

    def seek(self, targets: Vector) -> Vector:
        y, psi, delta, v, _, beta = self.state
        speed = max(v, CRAWL)
        lateral_acceleration = 2.0 * (targets[0] - y) - 2.4 * speed * (psi + beta)
        steering = WHEELBASE * lateral_acceleration / speed**2
        return np.array([6 * (steering - delta), np.clip(max(targets[1], CRAWL) - v, -3, 2)])

    def is_lost(self) -> bool:
        return bool(abs(self.state[0]) > 3 or self.state[3] < CRAWL)
