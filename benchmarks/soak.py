"""The real node in lock-step for 100,000 ticks with random faults: missed ticks, and memory.

TICKS sets another length.
"""

from __future__ import annotations

import os
from collections import Counter
from pathlib import Path

import numpy as np
from bench_network import Bench, filter_node
from report import header, row
from rosgraph_msgs.msg import Clock
from soak_robots import BaseWithLidar, LinearCar

from pmpsc_ros.msg import FilterStatus
from pmpsc_ros.nodes.runtime import stamp_of, to_stamp

TICKS, STEP = int(os.environ.get("TICKS", 100_000)), 10**8
BRIEF = ("", "wild state", "kick", "clock")


def resident_megabytes(pid: int) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().split("VmRSS:")[1].split()[0]) * 1.024 / 1000


def soak(bench: Bench, robot: LinearCar | BaseWithLidar, rng: np.random.Generator) -> None:
    node, commands, reasons = bench.node, [], Counter()
    robot.connect(node, commands.append)
    clock = node.create_publisher(Clock, "clock", 10)
    node.create_subscription(FilterStatus, "safety_filter/status", lambda status: reasons.update([status.reason]), 100)
    bench.spin(60, lambda: node.count_publishers("safety_filter/status"))
    bench.spin(4)
    now, fault, until, missed, unsafe, memory = 10**12, "", 0, 0, 0, []
    last = longest = 0
    for tick in range(1, TICKS + 1):
        if tick >= until:
            fault = rng.choice(robot.FAULTS) if tick > 10 and rng.random() < 0.01 else ""
            until = tick + (1 if fault in BRIEF else rng.integers(1, 45))
        now += STEP * (int(rng.choice([-50, 50])) if fault == "clock" else 1)
        robot.propose(fault)
        clock.publish(Clock(clock=to_stamp(now)))
        if fault == "clock":
            bench.spin(0.01)  # let the jump arrive first, as it does when a simulator restarts
        robot.sense(fault, now)
        # Without a usable state the tick comes at the watchdog's time, so the clock runs on through the period.
        bench.spin(0 if fault.endswith("state") else 0.05, lambda: commands)
        for percent, patience in ((45, 0.1), (70, 0.1), (95, 2)):
            if not commands:
                clock.publish(Clock(clock=to_stamp(now + percent * STEP // 100)))
                bench.spin(patience, lambda: commands)
        if not commands:
            missed += 1
            print(f"tick {tick} was missed, under the fault {fault or 'none'}", flush=True)
        for stamp in map(stamp_of, commands):
            longest = max(longest, stamp - last) if last and fault != "clock" else longest
            last = stamp
        values = [robot.read(command) for command in commands]
        unsafe += sum(not robot.design.input_limits.contains(command) for command in values)
        if commands:
            robot.step(values[-1], fault)
        commands.clear()
        if not tick % (TICKS // 10):
            memory.append(resident_megabytes(bench.filter.process.pid))
    bench.spin(0.5)
    header("ticks", "commands", "missed", "outside the input limits", "memory at 10% (MB)", "at 50%", "at the end")
    row(TICKS, sum(reasons.values()), missed, unsafe, *(f"{memory[index]:.1f}" for index in (0, 4, 9)))
    print(f"\nLongest time between two commands, but for the clock's jumps: {longest / STEP:.2f} dt.")
    print(", ".join(f"{reason} {count}" for reason, count in reasons.most_common()))


def main() -> None:
    for kind in (BaseWithLidar, LinearCar):
        rng = np.random.default_rng(0)
        robot = kind(rng)
        print(f"{kind.__doc__}\n")
        with filter_node(robot.design, {"use_sim_time": True}) as bench:
            soak(bench, robot, rng)
        print(robot.summary(), end="\n\n", flush=True)
