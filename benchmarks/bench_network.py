"""A private DDS domain with the filter node in it."""

from __future__ import annotations

import os
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from pmpsc_ros import Design, NonlinearDesign
from pmpsc_ros.nodes.processes import NodeProcess, PrivateDomain


@dataclass
class Bench:
    node: Node
    executor: SingleThreadedExecutor
    filter: NodeProcess

    def spin(self, seconds: float, done: Callable[[], object] = lambda: False) -> bool:
        end = time.perf_counter() + seconds
        while not done() and (left := end - time.perf_counter()) > 0:
            self.executor.spin_once(left)
        return bool(done())


@contextmanager
def filter_node(design: Design | NonlinearDesign, parameters: dict[str, Any]) -> Iterator[Bench]:
    with ExitStack() as cleanup:
        folder, domain = Path(cleanup.enter_context(tempfile.TemporaryDirectory())), PrivateDomain()
        cleanup.callback(domain.close)
        os.environ.update(domain.environment, ROS_LOG_DIR=str(folder))
        design.save(folder / "design.json")
        child = NodeProcess(
            "safety_filter", None, {"design": str(folder / "design.json"), **parameters}, folder / "log", {}
        )
        cleanup.callback(child.stop)
        rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
        cleanup.callback(rclpy.shutdown)
        bench = Bench(rclpy.create_node("bench"), SingleThreadedExecutor(), child)
        bench.executor.add_node(bench.node)
        yield bench
