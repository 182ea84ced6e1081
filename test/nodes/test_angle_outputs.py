import pytest
from geometry_msgs.msg import PoseStamped
from numpy import array
from rclpy.serialization import deserialize_message, serialize_message

from pmpsc_ros.nodes.adapters import MessageWriter, checked_reader


def test_the_fields_of_a_starter_for_poses_can_be_written_and_read_back():
    names, fields = ["x", "roll", "yaw"], ["pose.position.x", "pose.orientation.roll", "pose.orientation.yaw"]
    writer, reader = MessageWriter(PoseStamped, names, fields), checked_reader(PoseStamped, names, fields, "state")
    for command in ([1.0, 0.3, -2.5], [0.0, -1.0, 3.0]):
        sent = deserialize_message(serialize_message(writer.fill(array(command), 0, "map")), PoseStamped)
        assert reader.read(sent) == pytest.approx(command)
