"""The real node in lock-step for 100,000 ticks with random faults: missed ticks, and memory."""

from __future__ import annotations

import math
from collections import Counter
from pathlib import Path

import numpy as np
from bench_network import filter_node
from plants import LinearPlant
from report import header, row
from rosgraph_msgs.msg import Clock

from pmpsc_ros.car import drivers
from pmpsc_ros.car.identification import car_design
from pmpsc_ros.msg import FilterStatus, VectorStamped
from pmpsc_ros.nodes.runtime import stamp_of, to_stamp

TICKS, STEP = 100_000, 10**8
FAULTS = ("silent planner", "garbage command", "garbage state", "lost state", "wild state", "held", "kick", "clock")
GARBAGE = ([math.nan] * 2, [math.inf] * 5, [1e300] * 2, [1e300] * 5, [0.0])


def resident_megabytes(pid: int) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().split("VmRSS:")[1].split()[0]) * 1.024 / 1000


def main() -> None:
    design, rng, driver = car_design(), np.random.default_rng(0), drivers.reckless()
    plant, reasons = LinearPlant(design, rng, design.terminal.state), Counter()
    with filter_node(design, {"use_sim_time": True}) as bench:
        node, commands = bench.node, []
        state, planner = (node.create_publisher(VectorStamped, topic, 10) for topic in ("state", "cmd_learning"))
        clock = node.create_publisher(Clock, "clock", 10)
        node.create_subscription(VectorStamped, "cmd_safe", commands.append, 10)
        node.create_subscription(
            FilterStatus, "safety_filter/status", lambda status: reasons.update([status.reason]), 100
        )
        bench.spin(6)
        now, fault, until, missed, unsafe, memory = 10**12, "", 0, 0, 0, []
        last = longest = 0
        for tick in range(1, TICKS + 1):
            if tick >= until:
                fault = rng.choice(FAULTS) if tick > 10 and rng.random() < 0.01 else ""
                until = tick + (1 if fault in ("", "wild state", "kick", "clock") else rng.integers(1, 45))
            now += STEP * (int(rng.choice([-50, 50])) if fault == "clock" else 1)
            plant.state = plant.state + (fault == "kick") * 0.15 * rng.standard_normal(5)
            garbage = GARBAGE[rng.integers(len(GARBAGE))]
            if fault != "silent planner":
                planner.publish(
                    VectorStamped(data=garbage if fault == "garbage command" else driver(plant.state).tolist())
                )
            clock.publish(Clock(clock=to_stamp(now)))
            if fault == "clock":
                bench.spin(0.01)  # let the jump arrive first, as it does when a simulator restarts
            sample = VectorStamped(
                data=garbage if fault == "garbage state" else (plant.state + 140 * (fault == "wild state")).tolist()
            )
            sample.header.stamp = to_stamp(now)
            if fault != "lost state":
                state.publish(sample)
            # Without a usable state the tick comes at the watchdog's time, so the clock runs on through the period.
            bench.spin(0 if fault.endswith("state") else 0.05, lambda: commands)
            for percent, patience in ((45, 0.1), (70, 0.1), (95, 2)):
                if not commands:
                    clock.publish(Clock(clock=to_stamp(now + percent * STEP // 100)))
                    bench.spin(patience, lambda: commands)
            missed += not commands
            for stamp in map(stamp_of, commands):
                longest = max(longest, stamp - last) if last and fault != "clock" else longest
                last = stamp
            unsafe += sum(not design.input_limits.contains(np.array(command.data)) for command in commands)
            if commands and fault != "held":
                plant.step(np.array(commands[-1].data))
            commands.clear()
            if not tick % (TICKS // 10):
                memory.append(resident_megabytes(bench.filter.process.pid))
        bench.spin(0.5)
    header("ticks", "commands", "missed", "outside the input limits", "memory at 10% (MB)", "at 50%", "at the end")
    row(TICKS, sum(reasons.values()), missed, unsafe, *(f"{memory[index]:.1f}" for index in (0, 4, 9)))
    print(f"\nLongest time between two commands, but for the clock's jumps: {longest / STEP:.2f} dt.")
    print(", ".join(f"{reason} {count}" for reason, count in reasons.most_common()))
