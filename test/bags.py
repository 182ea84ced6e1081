"""Real rosbag2 files for the tests."""

import dataclasses

import numpy as np
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

STORE = get_typestore(Stores.ROS2_JAZZY)
START = 1_700_000_000 * 10**9
TOPICS = {
    "state": {
        "topic": "odom",
        "type": "nav_msgs/msg/Odometry",
        "fields": ["twist.twist.linear.x", "twist.twist.angular.z"],
    },
    "command": {"topic": "cmd_nav", "type": "geometry_msgs/msg/Twist", "fields": ["linear.x", "angular.z"]},
    "output": {"topic": "cmd_vel"},
}


def blank(kind, **values):
    """A message of zeros, with `values` at paths written with `__` for the dots."""

    def zero(description):
        form, detail = description
        if form.name == "BASE":
            return "" if detail[0] == "string" else 0.0 if "float" in detail[0] else 0
        if form.name == "NAME":
            return blank(detail)
        return (
            []
            if detail[0][0].name == "NAME" or detail[0][1][0] == "string"
            else np.zeros(detail[1] * (form.name == "ARRAY"))
        )

    message = STORE.types[kind](*(zero(description) for _, description in STORE.fielddefs[kind][1]))
    for path, value in values.items():
        *owners, name = path.split("__")
        owner = message
        for step in owners:
            owner = getattr(owner, step)
        assert name in {field.name for field in dataclasses.fields(owner)}
        setattr(owner, name, value)
    return message


def drive_messages(recording, dt=0.1, namespace=""):
    """(topic, seconds, message) for a base's odometry and its commands, which come 3 ms later."""
    (stretch,) = recording.stretches
    for step, (v, w) in enumerate(stretch.states):
        stamp = blank("builtin_interfaces/msg/Time", sec=22 + int(step * dt), nanosec=round(step * dt % 1 * 1e9))
        odometry = blank(
            "nav_msgs/msg/Odometry", header__stamp=stamp, twist__twist__linear__x=v, twist__twist__angular__z=w
        )
        yield f"{namespace}/odom", step * dt, odometry
        for v, w in stretch.commands[step : step + 1]:
            yield f"{namespace}/cmd_vel", step * dt + 0.003, blank("geometry_msgs/msg/Twist", linear__x=v, angular__z=w)


def write_bag(path, messages, storage="MCAP", compression=None):
    writer = Writer(path, version=8, storage_plugin=StoragePlugin[storage])
    if compression:
        writer.set_compression(CompressionMode[compression], CompressionFormat.ZSTD)
    with writer:
        links = {}
        for topic, seconds, message in messages:
            raw = isinstance(message, bytes)
            if topic not in links:
                links[topic] = writer.add_connection(
                    topic, "sensor_msgs/msg/Imu" if raw else message.__msgtype__, typestore=STORE
                )
            writer.write(
                links[topic],
                START + round(seconds * 1e9),
                message if raw else STORE.serialize_cdr(message, message.__msgtype__),
            )
    return path


def stamp(seconds):
    sec, nanosec = divmod(round(seconds * 1e9), 10**9)
    return blank("builtin_interfaces/msg/Time", sec=sec, nanosec=nanosec)


def transform(child, seconds, **translation):
    values = {f"transform__translation__{axis}": value for axis, value in translation.items()}
    return blank(
        "geometry_msgs/msg/TransformStamped",
        header__stamp=stamp(seconds),
        child_frame_id=child,
        transform__rotation__w=1.0,
        **values,
    )
