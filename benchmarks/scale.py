"""How a step's time grows with the plant and the horizon, under the default deadline."""

from __future__ import annotations

from time import perf_counter

import numpy as np
from plants import LinearPlant, chain_planners, chain_settings
from report import header, row

from pmpsc_ros import SafetyFilter
from pmpsc_ros.core.recording import Recording, Stretch
from pmpsc_ros.synthesis import make_design

SIZES = [(4, 1, 30), (12, 3, 30), (20, 5, 30), (40, 10, 15), (40, 10, 30), (40, 10, 60), (70, 14, 30), (100, 20, 30)]
STEPS, RECORDED_STEPS = 200, 100_000


def main() -> None:
    header(
        "states", "inputs", "horizon", "design (s)", "median (ms)", "p99 (ms)", "worst (ms)", "stored plan", "certified"
    )
    rng = np.random.default_rng(0)
    for states, inputs, horizon in SIZES:
        began = perf_counter()
        design = make_design(chain_settings(states, inputs, horizon))
        guard, results = SafetyFilter(design), []
        designing = perf_counter() - began
        for planner in chain_planners(design, rng):
            plant = LinearPlant(design, rng, np.zeros(states))
            guard.reset()
            for _ in range(STEPS):
                results.append(guard.step(plant.state, planner(plant.state)))
                plant.step(results[-1].command)
        shares = np.mean([(result.status == "backup", result.certified) for result in results], axis=0)
        times = 1e3 * np.quantile([result.solve_time for result in results], [0.5, 0.99, 1])
        row(states, inputs, horizon, designing, *times, *(f"{share:.1%}" for share in shares))

    plant, commands = LinearPlant(design, rng, np.zeros(states)), rng.uniform(-5, 5, (RECORDED_STEPS, inputs))
    path = [plant.state]
    for command in commands:
        plant.step(command)
        path.append(plant.state)
    began = perf_counter()
    unknown = design.settings.updated(dict.fromkeys(("model.A", "model.B", "model.noise_std")))
    learned = make_design(unknown, [Recording("chain", (Stretch(np.array(path), commands),))])
    print(
        f"\nThe largest, learned from {RECORDED_STEPS} recorded steps: designed in {perf_counter() - began:.0f} s, "
        f"leaving {learned.tightened['p0'][1]:.2f} of the first mass's limit of 1."
    )
