"""Writing of rosbag2 bags."""

from __future__ import annotations

import math
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Matrix, Vector
from ..core.errors import RecordingError
from ..core.settings.schema import VECTOR_TYPE
from .decoding import installed_types

TF_TYPE = "tf2_msgs/msg/TFMessage"
_EXISTS = "{} exists already, and a bag is never overwritten. Choose another path."


class BagWriter:
    """An mcap bag that `ros2 bag` reads. Times are in nanoseconds."""

    def __init__(self, path: Path) -> None:
        from rosbags.rosbag2 import StoragePlugin, Writer, WriterError

        self._links: dict[str, Any] = {}
        try:
            self._writer = Writer(path, version=8, storage_plugin=StoragePlugin.MCAP)
            self._writer.open()
        except WriterError:
            raise RecordingError(_EXISTS.format(path)) from None
        except OSError as cause:
            raise RecordingError(f"cannot write {path}: {cause.strerror}.") from None

    def write(self, topic: str, kind: str, time: int, data: bytes) -> None:
        """Add a serialised message."""
        if topic not in self._links:
            self._links[topic] = self._writer.add_connection(topic, kind, typestore=installed_types(kind))
        self._writer.write(self._links[topic], time, data)

    def write_vector(self, topic: str, time: int, names: Sequence[str], values: Vector) -> None:
        store = installed_types(VECTOR_TYPE)
        message = store.types[VECTOR_TYPE](_header(store, time, ""), list(names), np.asarray(values, np.float64))
        self.write(topic, VECTOR_TYPE, time, store.serialize_cdr(message, VECTOR_TYPE))

    def write_mount(self, time: int, parent: str, child: str, mount: tuple[float, float, float]) -> None:
        """A frame's x, y and yaw in its parent, on `/tf_static`."""
        store, (x, y, yaw) = installed_types(TF_TYPE), mount
        place, turn, transform, stamped = (
            store.types[f"geometry_msgs/msg/{name}"]
            for name in ("Vector3", "Quaternion", "Transform", "TransformStamped")
        )
        pose = transform(place(x, y, 0.0), turn(0.0, 0.0, math.sin(yaw / 2), math.cos(yaw / 2)))
        message = store.types[TF_TYPE]([stamped(_header(store, time, parent), child, pose)])
        self.write("/tf_static", TF_TYPE, time, store.serialize_cdr(message, TF_TYPE))

    def close(self) -> None:
        self._writer.close()


def _header(store: Any, time: int, frame: str) -> Any:
    return store.types["std_msgs/msg/Header"](store.types["builtin_interfaces/msg/Time"](*divmod(time, 10**9)), frame)


@contextmanager
def whole_bag(path: Path) -> Iterator[BagWriter]:
    """A bag that appears whole or not at all."""
    if path.exists():
        raise RecordingError(_EXISTS.format(path))
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    writer = BagWriter(scratch / path.name)
    yield writer
    writer.close()
    (scratch / path.name).rename(path)
    scratch.rmdir()


def write_drive(
    path: Path, dt: float, states: Matrix, commands: Matrix, names: tuple[Sequence[str], Sequence[str]]
) -> None:
    """A whole bag with `/state` and `/cmd_safe`, one of each every `dt`."""
    with whole_bag(path) as writer:
        for step, state in enumerate(states):
            time = 10**9 + round(step * dt * 1e9)
            writer.write_vector("/state", time, names[0], state)
            if step < len(commands):
                writer.write_vector("/cmd_safe", time, names[1], commands[step])
