"""The delay from a state to its command over real DDS at 100 Hz, beside a bare relay node."""

from __future__ import annotations

import gc
import subprocess
import sys
from pathlib import Path
from time import perf_counter

import numpy as np
from bench_network import Bench, filter_node
from plants import LinearPlant
from report import header, row

from pmpsc_ros import Design
from pmpsc_ros.car import drivers
from pmpsc_ros.car.identification import car_design
from pmpsc_ros.core.arrays import Vector
from pmpsc_ros.msg import VectorStamped
from pmpsc_ros.synthesis import make_design

PERIOD, STEPS = 0.01, 3000


def measure(bench: Bench, design: Design, driver: drivers.Driver) -> tuple[dict[str, list[float]], list[Vector]]:
    """Each period has a proposal, a state for the relay and a state for the filter, a third of it apart.

    Returns each node's delays, and the gaps between its commands.
    """
    node, plant = bench.node, LinearPlant(design, np.random.default_rng(0), design.terminal.state)
    answers: dict[str, list[tuple[float, VectorStamped]]] = {"/relay": [], "": []}
    states = {space: node.create_publisher(VectorStamped, f"{space}/state", 10) for space in answers}
    subscriptions = [
        node.create_subscription(
            VectorStamped, f"{space}/cmd_safe", lambda m, got=got: got.append((perf_counter(), m)), 10
        )
        for space, got in answers.items()
    ]
    planner, delays = node.create_publisher(VectorStamped, "/cmd_learning", 10), {space: [] for space in answers}
    bench.spin(5)
    gc.disable()  # a collection here would show as a gap in both nodes' commands
    began = perf_counter()
    for step in range(STEPS):
        bench.spin(began + step * PERIOD - perf_counter())
        planner.publish(VectorStamped(data=driver(plant.state).tolist()))
        for slot, (space, got) in enumerate(answers.items(), start=1):
            message = VectorStamped(data=plant.state.tolist())
            bench.spin(began + (step + slot / 3) * PERIOD - perf_counter())
            message.header.stamp = node.get_clock().now().to_msg()
            count, sent = len(got), perf_counter()
            states[space].publish(message)
            answered = bench.spin(PERIOD / 3, lambda got=got, count=count: len(got) > count)
            delays[space].append(got[-1][0] - sent if answered else PERIOD / 3)
        plant.step(np.array(answers[""][-1][1].data) if answers[""] else np.zeros(2))
    gc.enable()
    for subscription in subscriptions:
        node.destroy_subscription(subscription)
    return delays, [np.diff([time for time, _ in got if time > began]) for got in answers.values()]


def main() -> None:
    car = car_design()
    # The car's own matrices, played ten times as fast.
    model = {"A": car.A, "B": car.B, "offset": car.offset, "noise_std": 0.01}
    design = make_design(car.settings.updated({"dt": PERIOD, "model": model}))
    header(
        "planner",
        "relay, median (ms)",
        "filter, median (ms)",
        "ratio",
        "relay, p99 (ms)",
        "filter, p99 (ms)",
        "rate (Hz)",
        "relay, longest gap (ms)",
        "filter, longest gap (ms)",
    )
    for name, driver in (("careful", drivers.careful()), ("random", drivers.random_commands())):
        with filter_node(design, {}) as bench:
            relay = subprocess.Popen([sys.executable, Path(__file__).with_name("relay.py")], stderr=subprocess.DEVNULL)
            try:
                delays, (relay_gaps, gaps) = measure(bench, design, driver)
            finally:
                relay.kill()
                relay.wait()
        (relay_median, relay_tail), (median, tail) = (
            1e3 * np.quantile(values, [0.5, 0.99]) for values in delays.values()
        )
        rate = f"{1 / gaps.mean():.1f}"
        row(
            name,
            relay_median,
            median,
            median / relay_median,
            relay_tail,
            tail,
            rate,
            1e3 * relay_gaps.max(),
            1e3 * gaps.max(),
        )
