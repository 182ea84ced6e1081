"""The `car_sim` node: the paper's car, in real time or in lock-step."""

from __future__ import annotations

import sys
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from rclpy.serialization import serialize_message
from rosgraph_msgs.msg import Clock

from pmpsc_ros.msg import FilterStatus, VectorStamped

from ..car.dynamics import DT, INPUT_NAMES, STATE_NAMES, Car
from ..car.full_range import full_range_drive
from ..car.identification import identification_drive
from ..core.errors import FieldError
from ..core.files import resolve_path
from ..core.settings.fields import FieldReader
from ..core.settings.schema import Schema, group_values
from ..recordings.writing import BagWriter, write_drive
from .adapters import type_name
from .car_markers import CarMarkers
from .parameters import Parameters
from .runtime import PmpscNode, run, stamp_of, to_stamp

STEP = round(DT * 1e9)
PATIENCE = 2.0
"""Real seconds that lock-step waits for an answer before it drives on with the last command."""
LINGER = 0.3


class CarSimNode(PmpscNode):
    """Publishes the state each DT, but stands still until its first command."""

    def __init__(self) -> None:
        super().__init__("car_sim")
        parameters = Parameters(self)
        settings = Schema(**group_values(parameters.given))
        self._sim, self._planner_topic = settings.sim, settings.command.topic
        if self._sim.identification_bag:
            bag = resolve_path(self._sim.identification_bag, parameters.folder)
            drive = full_range_drive if settings.filter == "nonlinear" else identification_drive
            write_drive(bag, DT, *drive(self._sim.seed, noise_std=self._sim.noise_std), (STATE_NAMES, INPUT_NAMES))
            self.get_logger().info(f"recorded the identification drive in {bag}")
        self._bag = BagWriter(resolve_path(self._sim.run_bag, parameters.folder)) if self._sim.run_bag else None
        self._unwritten: list[tuple[str, Any, int]] = []
        self._car, self._reader = Car(self._sim.seed, self._sim.noise_std), FieldReader(INPUT_NAMES, ())
        self._command: Sequence[float] | None = None
        self._time, self._steps, self._off_road = 10**9, 0, 0  # time 0 would mean "no clock yet"
        self._awaited: set[str] = set()
        self._published_at: float | None = None
        self._ended_at: float | None = None

        self._clock_out = self.create_publisher(Clock, "/clock", 10) if self._sim.lockstep else None
        self._state_out = self.create_publisher(VectorStamped, settings.state.topic, 10)
        self._markers = CarMarkers(self)
        self.create_subscription(VectorStamped, settings.output.topic, self._on_command, 10)
        self.create_subscription(VectorStamped, self._planner_topic, self._on_proposal, 10)
        if self._bag:
            self.create_subscription(
                FilterStatus, "safety_filter/status", lambda status: self._record("/safety_filter/status", status), 100
            )
        self.create_timer(DT, self._on_timer, clock=self.steady_clock)

    def _on_timer(self) -> None:
        if self._ended_at is not None:
            self.finished = time.monotonic() - self._ended_at > LINGER  # the last status is still on its way
        elif self._command is None:
            if not self._sim.wait_for_planner or self.count_publishers(self.resolve_topic_name(self._planner_topic)):
                self._unwritten.clear()
                self._publish()
        elif not self._sim.lockstep or time.monotonic() - (self._published_at or 0) > PATIENCE:
            self._step()

    def _on_command(self, message: VectorStamped) -> None:
        try:
            command = self._reader.read(message)
            if not np.isfinite(command).all():
                raise FieldError("it is not finite.")
        except FieldError as cause:
            self.say("command", f"a command was ignored: {cause}")
            return
        if self._is_current(message) and self._published_at is not None and self._ended_at is None:
            self._command = command
            self._record("/cmd_safe", message)
            self._answered("command")

    def _on_proposal(self, message: VectorStamped) -> None:
        if self._is_current(message) and self._ended_at is None:
            self._record("/cmd_learning", message)
            self._answered("proposal")

    def _is_current(self, message: VectorStamped) -> bool:
        """In lock-step, an answer to an earlier state would put the loop a step behind for good."""
        return not self._sim.lockstep or not 0 < stamp_of(message) < self._time

    def _answered(self, what: str) -> None:
        self._awaited.discard(what)
        if self._sim.lockstep and self._command is not None and not self._awaited:
            self._step()

    def _step(self) -> None:
        assert self._command is not None
        self._car.step(self._command)
        self._steps += 1
        self._off_road += not self._car.on_road
        if not self._car.on_road:
            self.say("road", "the car has left the road")
        last = 0 < self._sim.seconds <= (self._steps + 1e-6) * DT
        self._publish(last)
        if last:
            self._ended_at = time.monotonic()

    def _publish(self, last: bool = False) -> None:
        self._time = self._time + STEP if self._sim.lockstep else self.get_clock().now().nanoseconds
        self._awaited = {"command", "proposal"} if self._sim.wait_for_planner else {"command"}
        self._published_at = time.monotonic()
        message = VectorStamped(names=STATE_NAMES, data=self._car.state.tolist())
        message.header.stamp = to_stamp(self._time)
        if not last:  # nobody should act on it
            if self._clock_out:
                self._clock_out.publish(Clock(clock=message.header.stamp))
            self._state_out.publish(message)
        self._record("/state", message)
        self._markers.publish(self._car.state, message.header.stamp)

    def _record(self, topic: str, message: Any) -> None:
        """Nothing is written until the car drives, and then from the state that it started in."""
        if self._bag is None or (self._ended_at is not None and stamp_of(message) >= self._time):
            return
        received = stamp_of(message) or self._time if self._sim.lockstep else self.get_clock().now().nanoseconds
        self._unwritten.append((topic, message, received))
        if self._command is not None:
            for name, item, when in self._unwritten:
                self._bag.write(name, type_name(type(item)), when, serialize_message(item))
            self._unwritten.clear()

    def close(self) -> None:
        self.get_logger().info(f"drove {self._steps} steps, {self._off_road} of them off the road")
        if self._bag:
            self._bag.close()


def main(args: Sequence[str] | None = None) -> int:
    return run("car_sim", CarSimNode, args)


if __name__ == "__main__":
    sys.exit(main())
