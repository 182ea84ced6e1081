"""Passthrough, dropped fields, trajectories and joined states, on real messages but without a running node."""

import json
import math

import numpy as np
import pytest
from bags import blank, transform, write_bag
from geometry_msgs.msg import PoseStamped, Twist
from network import CONFIG
from plants import BASE
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import JointState
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from pmpsc_ros import Settings
from pmpsc_ros.cli import main
from pmpsc_ros.core.errors import FieldError, SettingsError
from pmpsc_ros.core.settings.fields import FieldReader
from pmpsc_ros.msg import VectorStamped
from pmpsc_ros.nodes.adapters import message_class
from pmpsc_ros.nodes.formats import Formats
from pmpsc_ros.nodes.passthrough import dropped_fields
from pmpsc_ros.nodes.states import StateInput
from pmpsc_ros.recordings.bag import Bag
from pmpsc_ros.recordings.blanks import DefinedType
from pmpsc_ros.recordings.decoding import decoder

DRIVE = "ackermann_msgs/msg/AckermannDrive"


def shipped(name, **changes):
    return Settings.load(CONFIG / f"{name}.yaml").updated(changes)


def answer(formats, proposal, command, follows=True):
    """The output message, or None if nothing may be sent."""
    if proposal is not None:
        formats.passthrough.hear(proposal)
    return formats.writer.fill(np.array(command), 5, "") if formats.passthrough.fill(follows) else None


def dropped(formats, proposal):
    return dropped_fields(proposal, formats.readers["command"], formats.copies)


@pytest.mark.parametrize("path", ["linear.y", "twist.linear.y"])
def test_a_field_is_copied_between_types_and_goes_to_zero_without_a_planner(path):
    formats, proposal = Formats(shipped("diff_drive", output={"passthrough": [path]})), Twist()
    proposal.linear.x, proposal.linear.y, proposal.angular.x = 1.0, 0.25, -1e-9
    assert answer(formats, proposal, [0.5, 0]).twist.linear.y == 0.25 and dropped(formats, proposal) == ["angular.x"]
    assert formats.passthrough.stops(False) and not formats.passthrough.stops(True)
    assert answer(formats, None, [0, 0], follows=False).twist.linear.y == 0
    proposal.linear.y = math.nan
    with pytest.raises(FieldError, match=r"`linear\.y` is nan"):
        formats.passthrough.hear(proposal)


def test_a_copied_yaw_is_held_and_nothing_is_sent_before_there_is_one():
    formats, proposal = Formats(shipped("multirotor")), PoseStamped()
    assert answer(formats, None, [0, 0], follows=False) is None and dropped(formats, proposal) == []
    q = proposal.pose.orientation
    q.x, q.y, q.z, q.w = Rotation.from_euler("ZYX", [2.5, 0.9, 0.1]).as_quat()
    for follows in (True, False):
        q = answer(formats, proposal, [0.1, 0.3], follows).pose.orientation
        assert Rotation.from_quat([q.x, q.y, q.z, q.w]).as_euler("ZYX") == pytest.approx([2.5, 0.3, 0.1])
    assert dropped(formats, proposal) == []
    assert dropped(Formats(shipped("multirotor", **{"output.passthrough": None})), proposal) == ["pose.orientation.yaw"]
    formats.passthrough.let_go()
    assert answer(formats, None, [0, 0], follows=False) is None


def test_a_tilt_goes_level_but_a_heading_and_the_angles_of_a_pose_are_held():
    def held(*fields):
        return BASE.settings(command={"fields": [f"pose.{text}" for text in fields]}).held

    assert held("orientation.roll", "orientation.yaw") == ("w_cmd",)
    assert held("orientation.roll", "position.x") == ("v_cmd", "w_cmd")


def test_dropped_entries_are_found_by_name_or_by_index():
    assert dropped(Formats(BASE.settings()), VectorStamped(data=[1.0, 1.0])) == []
    named = VectorStamped(names=["w_cmd", "horn", "v_cmd", "lamp"], data=[1.0, 1.0, 1.0, 0.0])
    assert dropped(Formats(BASE.settings()), named) == ["data[horn]"]
    joints = {"type": "sensor_msgs/msg/JointState", "fields": ["velocity[0]", "velocity[b]"]}
    proposal = JointState(name=["a", "b", "c"], velocity=[1.0] * 3)
    assert dropped(Formats(BASE.settings(command=joints)), proposal) == ["velocity[c]"]


def test_a_cars_speed_is_copied_into_an_ackermann_message_that_a_bag_gives_back(tmp_path, monkeypatch):
    store = get_typestore(Stores.ROS2_JAZZY)
    names = ("steering_angle", "steering_angle_velocity", "speed", "acceleration", "jerk")
    store.register(get_types_from_msg("\n".join(f"float32 {name}" for name in names), DRIVE))
    store.register(get_types_from_msg("std_msgs/Header header\nAckermannDrive drive", f"{DRIVE}Stamped"))
    formats = Formats(shipped("steering"), lambda name, _: DefinedType(name, store))
    proposal = formats.kinds["command"]()
    proposal.drive = store.types[DRIVE](0.5, 3.0, 2.0, 1.5, 0.0)
    assert dropped(formats, proposal) == ["drive.steering_angle_velocity"]

    def messages():
        for time, follows in enumerate((True, False)):
            yield "/drive", time, answer(formats, proposal, [0.25], follows)

    monkeypatch.setattr("bags.STORE", store)
    bag = Bag(write_bag(tmp_path / "bag", messages()))
    sent = [decoder(channel)(data).drive for channel, _, data in bag.messages(lambda _: True)]
    assert [[getattr(drive, name) for name in names] for drive in sent] == [[0.25, 0, 2, 1.5, 0], [0.25, 0, 0, 0, 0]]


def test_a_trajectory_starts_on_arrival_ends_a_tick_later_and_can_carry_a_copied_joint():
    formats = Formats(shipped("arm", output={"passthrough": ["points[0].positions[finger]"]}))
    names = ["finger", "wrist", "elbow", "shoulder"]
    points = [
        JointTrajectoryPoint(positions=[0.4, 3.0, 2.0, 1.0]),
        JointTrajectoryPoint(positions=[0.0, 0.0, 0.0, 1.0]),
    ]
    points[0].time_from_start.sec = 1
    proposal = JointTrajectory(joint_names=names, points=points)
    message = answer(formats, proposal, formats.readers["command"].read(proposal))
    (point,) = message.points
    assert dict(zip(message.joint_names, point.positions, strict=True)) == dict(zip(names, [0.4, 3, 2, 1], strict=True))
    assert (message.header.stamp.sec, message.header.stamp.nanosec, point.time_from_start.nanosec) == (0, 0, 5 * 10**7)
    assert not (point.velocities or point.accelerations or point.effort)
    assert dropped(formats, proposal) == ["points[1].positions[shoulder]"]


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("diff_drive", {"output.passthrough": ["linear.q"]}, "no field `q`"),
        ("diff_drive", {"output.passthrough": ["linear"]}, "would overwrite an input"),
        ("multirotor", {"output.passthrough": ["pose.orientation.z"]}, "would overwrite an input"),
        ("arm", {"output.passthrough": ["joint_names"]}, "is not a number"),
        (
            "arm",
            {"output.passthrough": ["points[0].velocities[wrist]"]},
            r"lacks `points\[0\]\.velocities\[shoulder\]`",
        ),
        ("arm", {"output.fields": [f"points[0].positions[{k}]" for k in range(3)]}, "must name a trajectory's joints"),
        ("joint", {"output.type": "std_msgs/msg/Int16MultiArray"}, "whole numbers"),
        ("joint", {"state.fields": ["position[a]", "speed[a]"]}, "no field `speed`"),
    ],
)
def test_what_the_node_would_refuse_pmpsc_design_refuses_too(name, changes, message, tmp_path, capsys):
    settings = shipped(name, **changes)
    with pytest.raises(SettingsError, match=message) as refusal:
        Formats(settings, message_class)
    assert design(settings, tmp_path) == 2 and str(refusal.value) in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"output.topic": "cmd_nav"}, "a topic of their own"),
        ({"state.topic": "wheel speeds"}, "no valid name"),
        ({"state.type": None}, "Set the topic's `type`"),
        ({"state.type": "our_msgs/msg/Speeds"}, "not installed here"),
    ],
)
def test_settings_that_may_be_meant_for_a_recording_alone_design_with_a_warning(changes, message, tmp_path, capsys):
    assert design(shipped("diff_drive", **changes), tmp_path) == 0 and message in capsys.readouterr().err


def design(settings, folder):
    (folder / "robot.yaml").write_text(json.dumps(settings.given))
    return main(["design", "--config", str(folder / "robot.yaml"), "--out", str(folder / "robot.json")])


def test_transforms_are_picked_by_their_frame_and_a_stale_or_misnamed_one_is_named():
    fields = [f"transforms[{frame}].transform.translation.x" for frame in ("a", "b")]
    clock = [100.0]
    states = StateInput(BASE.settings(), {"state": FieldReader(["v", "w"], fields)}, lambda _: (clock[0], 0.0))

    def hear(*frames):
        clock[0] += 0.01
        sent = [blank("tf2_msgs/msg/TFMessage", transforms=[transform(name, time, x=x)]) for name, time, x in frames]
        return states.hear("state", sent, 0.3)

    assert hear(("other", 1, 9.0), ("a", 1, 0.1)) is None
    assert "no child frame `b`" in states.problems({"state": "/tf"})["state"]
    assert hear(("b", 1.5, 0.2), ("other", 2, 9.0)) == ([0.1, 0.2], 1_500_000_000, True)
    assert states.problems({"state": "/tf"}) == {"state": ""}
    assert hear(("a", 3, 0.3), ("b", 1.5, 0.2)) is None  # `b` is only repeated
    assert hear(("b", 3, 0.4)).values == [0.3, 0.4]
