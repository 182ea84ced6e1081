"""Runs the car demo's nodes as processes, and watches them over DDS."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

import rclpy
from rclpy.signals import SignalHandlerOptions

from pmpsc_ros.msg import FilterStatus, VectorStamped

from ..car.chain import NodeDescription
from ..car.dynamics import DT
from ..core.errors import PmpscError
from .processes import NodeProcess, PrivateDomain
from .runtime import LATEST

STUCK_SECONDS = 120.0


class _Watcher:
    def __init__(self, seconds: float) -> None:
        self.node = rclpy.create_node("demo_watcher")
        self.node.create_subscription(VectorStamped, "state", self._on_state, 1000)
        self.node.create_subscription(FilterStatus, "safety_filter/status", self._on_status, LATEST)
        self._seconds, self._steps, self._reason = seconds, 0, "no filter"
        self._state: Sequence[float] | None = None
        self.moved_at = time.monotonic()

    def _on_state(self, message: VectorStamped) -> None:
        if self._state is not None and message.data != self._state:
            self._steps, self.moved_at = self._steps + 1, time.monotonic()
        self._state = message.data

    def _on_status(self, message: FilterStatus) -> None:
        self._reason = message.reason

    def line(self) -> str:
        if not self._steps or self._state is None:
            return "starting the nodes"
        y, speed = self._state[0], self._state[3]
        road = list("   |" + " " * 19 + "|   ")
        road[min(max(round(13 + 10 * y), 0), 26)] = "o"
        return (
            f"{self._steps * DT:5.1f} of {self._seconds:g} s {''.join(road)} "
            f"y {y:+.2f} m, {speed:4.1f} m/s, {self._reason}"
        )


def run_chain(nodes: Sequence[NodeDescription], out: Path, seconds: float, progress: Callable[[str], None]) -> None:
    """Return once the car has driven for `seconds`. Each node's log is left in `out`."""
    with ExitStack() as cleanup:
        domain = PrivateDomain()
        cleanup.callback(domain.close)
        os.environ.update(domain.environment, ROS_LOG_DIR=str(out / "ros_log"))
        rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
        cleanup.callback(rclpy.try_shutdown)
        watcher = _Watcher(seconds)
        cleanup.callback(watcher.node.destroy_node)
        children = []
        for node in nodes:
            children.append(
                NodeProcess(node.executable, node.config, node.parameters, out / f"{node.executable}.log", {})
            )
            cleanup.callback(children[-1].stop)
        car = next(child for child in children if child.name == "car_sim")
        while car.process.poll() != 0:
            pause = time.monotonic() + 0.1
            while time.monotonic() < pause:
                rclpy.spin_once(watcher.node, timeout_sec=0.05)
            progress(watcher.line())
            for child in children:
                refused = child.name == "designer" and "[ERROR]" in child.output
                if refused or (child.process.poll() is not None and (child is not car or child.process.returncode)):
                    raise PmpscError(f"{child.name} failed. The end of {child.log}:\n{child.output[-1500:]}")
            if time.monotonic() - watcher.moved_at > STUCK_SECONDS:
                raise PmpscError(f"the car has not moved for {STUCK_SECONDS:g} s. See the logs in {out}.")
