import numpy as np
import pytest
from geometry_msgs.msg import Pose, TwistStamped
from sensor_msgs.msg import Imu, JointState, MultiDOFJointState
from std_msgs.msg import Float32, Float64MultiArray, Int32MultiArray

from pmpsc_ros.core.errors import SettingsError
from pmpsc_ros.msg import VectorStamped
from pmpsc_ros.nodes.adapters import MessageWriter, checked_reader, message_class


@pytest.mark.parametrize(
    ("kind", "fields"),
    [
        (VectorStamped, []),
        (Float64MultiArray, []),
        (Float64MultiArray, ["data[3]", "data[0]"]),
        (TwistStamped, ["twist.linear.x", "twist.angular.z"]),
        (JointState, ["effort[left]", "velocity[right]"]),
        (MultiDOFJointState, ["twist[base].linear.x", "twist[arm].angular.z"]),
        (Imu, ["orientation_covariance[8]", "angular_velocity.z"]),
        (Float32, []),
    ],
)
def test_what_is_written_to_any_type_is_read_back(kind, fields):
    names = ["a"] if kind is Float32 else ["a", "b"]
    values = np.array([0.25, -1.5][: len(names)])
    message = MessageWriter(kind, names, fields).fill(values, 3_000_000_007, "base")
    assert list(checked_reader(kind, names, fields, "state.fields").read(message)) == values.tolist()
    assert not hasattr(message, "header") or (message.header.stamp.nanosec, message.header.frame_id) == (7, "base")


def test_fields_that_the_design_does_not_cover_stay_zero():
    assert list(MessageWriter(Float64MultiArray, ["a"], ["data[2]"]).fill(np.ones(1), 0, "").data) == [0, 0, 1]
    joints = MessageWriter(JointState, ["a", "b"], ["effort[left]", "velocity[right]"]).fill(np.ones(2), 0, "")
    assert (joints.name, list(joints.effort), list(joints.velocity), list(joints.position)) == (
        ["left", "right"],
        [1, 0],
        [0, 1],
        [],
    )


@pytest.mark.parametrize(
    ("kind", "fields", "message"),
    [
        (Int32MultiArray, [], "whole numbers"),
        (Pose, ["position"], "Add one of: x, y, z"),
        (Pose, [], "no field `data`"),
    ],
)
def test_an_output_that_cannot_carry_a_command_is_refused(kind, fields, message):
    with pytest.raises(SettingsError, match=message):
        MessageWriter(kind, ["a"], fields)


def test_a_type_name_can_only_name_a_message():
    assert message_class("geometry_msgs/Pose", "state.type") is Pose
    with pytest.raises(SettingsError, match="must be a message type"):
        message_class("os.path/join", "state.type")
