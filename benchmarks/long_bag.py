"""Time and memory of `pmpsc design` on long bags of odometry at 100 Hz."""

from __future__ import annotations

import struct
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
import yaml
from geometry_msgs.msg import TwistStamped
from nav_msgs.msg import Odometry
from rclpy.serialization import serialize_message
from report import header, row

from pmpsc_ros import Settings
from pmpsc_ros.recordings.writing import BagWriter

# The child reports its own peak memory; what the kernel tells a parent includes the parent's.
MEASURED = (
    "import sys; from pmpsc_ros.cli import main; code = main(sys.argv[1:]); "
    "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]); sys.exit(code)"
)


def write(path: Path, minutes: int) -> None:
    rng, bag, odometry, command = np.random.default_rng(0), BagWriter(path), Odometry(), TwistStamped()
    marks = struct.pack("d", 1.25), struct.pack("d", 2.25)
    odometry.twist.twist.linear.x, odometry.twist.twist.angular.z = 1.25, 2.25
    data = bytearray(serialize_message(odometry))
    places, state = [data.index(mark) for mark in marks], np.zeros(2)
    for tick in range(minutes * 600):
        held = rng.uniform([-0.8, -1.8], [0.8, 1.8])
        command.twist.linear.x, command.twist.angular.z = held.tolist()
        bag.write("/cmd_vel", "geometry_msgs/msg/TwistStamped", 10**9 + tick * 10**8, serialize_message(command))
        for sample, noise in enumerate(0.003 * rng.standard_normal((10, 2))):
            for place, value in zip(places, state, strict=True):
                struct.pack_into("d", data, place, value)
            bag.write("/odom", "nav_msgs/msg/Odometry", 10**9 + tick * 10**8 + sample * 10**7, bytes(data))
            state = held + (state - held) * 0.7**0.1 + noise
    bag.close()


def main() -> None:
    header("bag (minutes)", "size (MB)", "time (s)", "peak memory (MB)")
    given = Settings.load("package://pmpsc_ros/config/diff_drive.yaml").given
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "robot.yaml")
        config.write_text(yaml.safe_dump({key: value for key, value in given.items() if not key.startswith("model.")}))
        for minutes in (6, 60):
            write(bag := Path(folder, f"bag{minutes}"), minutes)
            began = perf_counter()
            command = [
                sys.executable,
                "-c",
                MEASURED,
                "design",
                bag,
                "--config",
                config,
                "--out",
                Path(folder, "d.json"),
            ]
            output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
            size = sum(file.stat().st_size for file in bag.iterdir())
            row(minutes, size / 1e6, perf_counter() - began, int(output.split()[-1]) * 1.024 / 1000)
