"""A PyBullet world without a window."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def hushed() -> Iterator[None]:
    """Bullet prints from C while it loads, which would break up the tables."""
    sys.stdout.flush()
    kept = os.dup(1)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def new_world(time_step: float) -> Any:
    import pybullet
    import pybullet_data
    from pybullet_utils.bullet_client import BulletClient

    world = BulletClient(pybullet.DIRECT)
    world.setAdditionalSearchPath(pybullet_data.getDataPath())
    world.setTimeStep(time_step)
    world.setGravity(0, 0, -9.81)
    return world
