import platform
from importlib.util import find_spec

import pytest

# Where the ROS wheels exist, a missing rclpy is a failure and not a reason to skip.
if not find_spec("rclpy") and (platform.system(), platform.machine()) != ("Linux", "x86_64"):
    collect_ignore_glob = ["test_*.py"]


@pytest.fixture
def ros(tmp_path, monkeypatch):
    from network import Network

    monkeypatch.setenv("ROS_LOG_DIR", str(tmp_path / "ros_log"))
    with Network(tmp_path) as network:
        yield network
