"""Programs written against a release keep importing. Each line of the list is a module, then its names."""

from importlib import import_module
from importlib.util import find_spec
from operator import attrgetter
from pathlib import Path

import pytest

RELEASED = [line.split() for line in (Path(__file__).parent / "released_names.txt").read_text().splitlines()]


@pytest.mark.parametrize("line", RELEASED, ids=lambda line: line[0])
def test_every_released_function_and_class_is_still_there(line):
    path, *names = line
    needs = {"nodes": "rclpy", "learning": "gymnasium"}.get([*path.split("."), ""][1])
    if needs and not find_spec(needs):
        pytest.skip(f"needs {needs}")
    module = import_module(path)
    assert all(attrgetter(name)(module) is not None for name in names)


def test_a_released_path_gives_the_same_class_and_not_a_copy():
    from pmpsc_ros import SafetyFilter
    from pmpsc_ros.core import safety_filter

    assert safety_filter.SafetyFilter is SafetyFilter
