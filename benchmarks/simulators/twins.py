"""Twins of two real robots: a physical model fitted to all of their recordings, plus one recording's residuals.

Under that recording's commands a twin repeats it exactly. It shares no code with the designer.
"""

from __future__ import annotations

from abc import abstractmethod
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from pmpsc_ros import Settings
from pmpsc_ros.core.arrays import Matrix, Vector
from pmpsc_ros.core.recording import Recording
from pmpsc_ros.recordings import load_recording

from .plant import Plant, Sheet

ROOT = Path(__file__).resolve().parents[2]
RECORDINGS = ROOT.parent / "shared" / "recordings"


class Twin(Plant):
    """A `situation` is (x, u, the last x, the last u). The residuals are those of `recordings[replayed]`."""

    def __init__(self, config: str, paths: list[Path], replayed: int, goals: int, attack_steps: int) -> None:
        settings = Settings.load(ROOT / "config" / config)
        states, inputs = (
            {n: settings.limit(n) for n in names} for names in (settings.state.names, settings.command.names)
        )
        limited = tuple(name for name in states if np.isfinite(states[name]).all())
        super().__init__(Sheet(settings.dt, states, inputs, (0.0,) * len(states), limited[:goals], 4.0, attack_steps))
        self.recordings = [load_recording(path, settings) for path in paths]
        situations, following = zip(*map(_transitions, self.recordings), strict=True)
        self.fit(np.vstack(situations), np.vstack(following))
        self._residuals = following[replayed] - self.expected(situations[replayed])
        self._last, self._row = np.zeros(len(states) + len(inputs)), 0

    @abstractmethod
    def fit(self, situations: Matrix, following: Matrix) -> None: ...

    @abstractmethod
    def expected(self, situations: Matrix) -> Matrix:
        """The next state for each row."""

    def place(self) -> Vector:
        self._last[:], self._row = 0.0, int(self.rng.integers(len(self._residuals)))
        return np.zeros_like(self.state)

    def move(self, command: Vector) -> Vector:
        situation = np.concatenate([self.state, command, self._last])
        self._last, self._row = situation[: len(self._last)], (self._row + 1) % len(self._residuals)
        return self.expected(situation[None])[0] + self._residuals[self._row]


def _transitions(recording: Recording) -> tuple[Matrix, Matrix]:
    signals = [np.hstack([stretch.states[:-1], stretch.commands]) for stretch in recording.stretches]
    situations = np.vstack([np.hstack([rows[1:], rows[:-1]]) for rows in signals])
    return situations, np.vstack([stretch.states[2:] for stretch in recording.stretches])


class Boat(Twin):
    """Surge, sway and yaw rate, with quadratic drag, the Coriolis couplings and a step of memory."""

    FILES = ("vn_2021-06-11-13-22-46.bag", "vn_2021-06-11-13-40-21.bag")  # in the third, the thrusters saturate
    DRAGS = 2  # each equation's first features, which may only slow the boat

    def __init__(self, replayed: int) -> None:
        super().__init__("boat.yaml", [RECORDINGS / "boat" / name for name in self.FILES], replayed, 2, 300)

    def fit(self, situations: Matrix, following: Matrix) -> None:
        changes = (following - situations[:, :3]).T
        pairs = zip(self._features(situations), changes, strict=True)
        self._weights = []
        for features, change in pairs:
            upper = np.where(np.arange(features.shape[1]) < self.DRAGS, 0.0, np.inf)
            self._weights.append(lsq_linear(features, change, (-np.inf, upper), method="bvls").x)

    def expected(self, situations: Matrix) -> Matrix:
        pairs = zip(self._features(situations), self._weights, strict=True)
        return situations[:, :3] + np.column_stack([features @ weights for features, weights in pairs])

    def seek(self, targets: Vector) -> Vector:
        speeds = self.state[[0, 2]]
        return np.array([13.0, 4.0]) * targets + np.array([20.0, 5.0]) * (targets - speeds)

    @staticmethod
    def _features(situations: Matrix) -> list[Matrix]:
        surge, sway, yaw, force, torque, old_surge, old_sway, old_yaw, old_force, old_torque = situations.T
        return [
            np.column_stack([surge, surge * abs(surge), sway * yaw, force, old_force, surge - old_surge]),
            np.column_stack(
                [sway, sway * abs(sway), surge * yaw, yaw, torque, old_torque, sway - old_sway, yaw - old_yaw]
            ),
            np.column_stack([yaw, yaw * abs(yaw), surge * sway, torque, old_torque, yaw - old_yaw]),
        ]


class DoublePendulum(Twin):
    """Two rigid links with viscous and dry friction, a springy cable at the elbow, and motors that act a bit late."""

    GUESS = (0.08, 0.025, 0.03, 3.0, 1.0, 0.005, 0.005, 0.05, 0.05, 0.1, 0.1, 0.01, 0.1)
    SLIP = 0.5  # rad/s over which dry friction builds up
    SUBSTEPS = 4

    def __init__(self, replayed: int) -> None:
        paths = [RECORDINGS / "double-pendulum" / f"trajectory_0{run}.csv" for run in range(4)]
        super().__init__("double_pendulum.yaml", paths, replayed, 2, 250)

    def fit(self, situations: Matrix, following: Matrix) -> None:
        def misses(parameters: Vector) -> Vector:
            self._parameters = parameters
            return (self.expected(situations) - following)[:, 2:].ravel()

        self._parameters = least_squares(misses, self.GUESS, x_scale=self.GUESS).x

    def expected(self, situations: Matrix) -> Matrix:
        late, step = self._parameters[-1], self.sheet.dt / self.SUBSTEPS
        state, torques = situations[:, :4].T, ((1 - late) * situations[:, 4:6] + late * situations[:, 10:]).T
        for _ in range(self.SUBSTEPS):
            state = state + step * self._slope(state + step / 2 * self._slope(state, torques), torques)
        return state.T

    def seek(self, targets: Vector) -> Vector:
        return 1.0 * (targets - self.state[:2]) - np.array([0.3, 0.1]) * self.state[2:]

    def _slope(self, state: Matrix, torques: Matrix) -> Matrix:
        inner, outer, coupling, inner_weight, outer_weight = self._parameters[:5]
        viscous, dry = self._parameters[5:7, None], self._parameters[7:9, None]
        shoulder, elbow, swing, bend = state
        first, second = torques - viscous * state[2:] - dry * np.tanh(state[2:] / self.SLIP)
        hanging, whirl = outer_weight * np.sin(shoulder + elbow), coupling * np.sin(elbow)
        first = first - inner_weight * np.sin(shoulder) - hanging + whirl * bend * (2 * swing + bend)
        second = second - self._parameters[9:12] @ [elbow, elbow * abs(elbow), np.ones_like(elbow)]
        second = second - hanging - whirl * swing**2
        whole, shared = inner + outer + 2 * coupling * np.cos(elbow), outer + coupling * np.cos(elbow)
        determinant = whole * outer - shared**2
        pushes = np.array([outer * first - shared * second, whole * second - shared * first])
        return np.vstack([state[2:], pushes / determinant])
