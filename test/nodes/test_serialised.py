"""What rclpy serialises must be read back from a bag."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from rcl_interfaces.msg import Parameter, ParameterEvent, ParameterValue
from rclpy.serialization import serialize_message
from sensor_msgs.msg import JointState

from pmpsc_ros.core.errors import RecordingError
from pmpsc_ros.msg import FilterStatus
from pmpsc_ros.nodes.adapters import type_name
from pmpsc_ros.recordings.decoding import decoder
from pmpsc_ros.recordings.storage import Channel

NAMES = st.text("abc", max_size=9)
NUMBERS = st.lists(st.floats(-9, 9), max_size=2)


def read_back(message, extra=b""):
    channel = Channel(topic="/any", type=type_name(type(message)), serialisation="cdr", definition="")
    return decoder(channel)(serialize_message(message) + extra)


@given(NAMES, NUMBERS, NUMBERS, NUMBERS)
def test_empty_arrays_are_read_at_any_alignment(name, first, second, third):
    joints = read_back(JointState(name=[name], position=first, velocity=second, effort=third))
    assert [list(joints.position), list(joints.velocity), list(joints.effort)] == [first, second, third]
    status = read_back(FilterStatus(input_names=[name], state=first, command=second, correction=third))
    assert [list(status.state), list(status.command), list(status.correction)] == [first, second, third]
    nested = [Parameter(name=name, value=ParameterValue(double_array_value=third))] * 5
    assert list(read_back(ParameterEvent(new_parameters=nested)).new_parameters[-1].value.double_array_value) == third


def test_other_spare_bytes_are_still_refused():
    with pytest.raises(RecordingError, match="size mismatch"):
        read_back(JointState(position=[1.0], velocity=[2.0], effort=[3.0]), bytes(8))
