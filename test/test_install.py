"""The install routes agree with each other and with the manual."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy
import pytest
import scipy

ROOT = Path(__file__).resolve().parents[1]
PIP_NAMES = {"yaml": "pyyaml", "pil": "pillow"}
PACKAGE = (ROOT / "package.xml").read_text()


def test_the_workspaces_pip_line_holds_numpy_and_scipy_and_brings_all_that_rosdep_does_not():
    line = re.search(r'^pip install ("daqp.*?[^\\])$', (ROOT / "docs" / "install.md").read_text(), re.M | re.S)[1]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    words = subprocess.check_output(["bash", "-c", f"echo {line}"], env=os.environ | {"PATH": path}, text=True).split()
    assert {f"numpy=={numpy.__version__}", f"scipy=={scipy.__version__}"} <= set(map(str.lower, words))
    required = re.findall(r'^    "(\w+)>=[\d.]+",$', (ROOT / "setup.py").read_text(), re.M)
    from_pip = {re.split("[>=]", word)[0] for word in words}
    from_rosdep = {PIP_NAMES.get(name, name) for name in re.findall(r"<exec_depend>python3-(\w+)", PACKAGE)}
    assert len(required) > 10 and set(required) <= from_pip | from_rosdep


def test_colcon_is_given_tests_that_exist():
    names = re.search(r"foreach\(test\s(.*?)\)", (ROOT / "CMakeLists.txt").read_text(), re.S)[1].split()
    assert names and all((ROOT / "test" / f"{name}.py").is_file() for name in names)


def test_both_distributions_bring_the_ros_packages_that_colcon_would(monkeypatch):
    pytest.importorskip("setuptools")
    backend = runpy.run_path(str(ROOT / "pip_build" / "backend.py"))
    for name, prefix in (("kilted", "ros-"), ("jazzy", "ros-jazzy-")):
        monkeypatch.setenv("PMPSC_ROS", name)
        wheels = backend["ros_wheels"](backend["RUN_PACKAGES"])
        packages = {re.split(r"[\[=]", wheel)[0].removeprefix(prefix).replace("-", "_") for wheel in wheels}
        assert packages == set(re.findall(r"depend>(rclpy|\w+_msgs|\w+_srvs)<", PACKAGE))
    monkeypatch.setenv("PMPSC_ROS", "humble")
    with pytest.raises(ValueError, match="kilted or jazzy"):
        backend["ros_wheels"]({})
