"""Bags whose signals come on several topics, from several publishers, or on another clock."""

import numpy as np
import pytest
from bags import TOPICS, blank, drive_messages, stamp, transform, write_bag
from hypothesis import given
from hypothesis import strategies as st
from plants import BASE
from scipy.spatial.transform import Rotation

from pmpsc_ros.core.errors import RecordingError, SettingsError
from pmpsc_ros.core.settings.fields import FieldPath
from pmpsc_ros.recordings import load_recording
from pmpsc_ros.recordings.inspection import inspect_recording

RECORDING, SETTINGS = BASE.record(200), BASE.settings(**TOPICS)
(DRIVE,) = RECORDING.stretches
COMMANDS = [message for message in drive_messages(RECORDING) if message[0] == "/cmd_vel"]
SOURCES = {
    "wheels": {"topic": "odom", "names": ["v"], "fields": ["twist.twist.linear.x"]},
    "gyro": {"topic": "imu", "type": "sensor_msgs/msg/Imu", "names": ["w"], "fields": ["angular_velocity.z"]},
}


def load(tmp_path, messages, settings=SETTINGS):
    return load_recording(write_bag(tmp_path / "bag", sorted(messages, key=lambda item: item[1])), settings)


def assert_is_the_drive(recording):
    (stretch,) = recording.stretches
    assert stretch.states == pytest.approx(DRIVE.states) and stretch.commands == pytest.approx(DRIVE.commands)


def with_sources(sources=SOURCES):
    return SETTINGS.updated({"state.topic": None, "state.fields": None, "state.sources": sources})


@pytest.mark.parametrize("clock", ["auto", "header"])
@pytest.mark.parametrize(
    "wall", [lambda t: 2 * t, lambda t: t / 5, lambda t: t + t * t / 10], ids=["slow", "fast", "slowing"]
)
def test_a_simulation_recorded_on_wall_time_keeps_its_own_clock(tmp_path, wall, clock):
    messages = [(topic, wall(time), message) for topic, time, message in drive_messages(RECORDING)]
    recording = load(tmp_path, messages, SETTINGS.updated({"recording.clock": clock}))
    assert_is_the_drive(recording)
    assert ("simulation" in " ".join(recording.notes)) == (clock == "auto")


def test_the_clock_topic_serves_where_no_message_has_a_stamp(tmp_path):
    states = [("/vel", 0.2 * k, blank("geometry_msgs/msg/Vector3", x=v, y=w)) for k, (v, w) in enumerate(DRIVE.states)]
    ticks = [("/clock", 0.1 * k, blank("rosgraph_msgs/msg/Clock", clock=stamp(1 + 0.05 * k))) for k in range(402)]
    commands = [(topic, 2 * time, message) for topic, time, message in COMMANDS]
    settings = SETTINGS.updated({"state": {"topic": "vel", "fields": ["x", "y"]}})
    assert_is_the_drive(load(tmp_path, states + ticks + commands, settings))
    bag = write_bag(tmp_path / "unstamped", states + commands)
    with pytest.raises(RecordingError, match="no header stamp"):
        load_recording(bag, settings.updated({"recording.clock": "header"}))


def test_a_robots_clock_that_is_set_once_is_no_simulation(tmp_path):
    messages = list(drive_messages(RECORDING))
    for topic, time, message in messages:
        if topic == "/odom" and time > 8:
            message.header.stamp.sec += 500
    recording = load(tmp_path, messages)
    assert_is_the_drive(recording)
    assert not recording.notes


def gyro(times):
    rates = np.interp(times, 0.1 * np.arange(201), DRIVE.states[:, 1])
    return [("/imu", t, blank("sensor_msgs/msg/Imu", angular_velocity__z=w)) for t, w in zip(times, rates, strict=True)]


def test_topics_at_different_rates_make_one_state(tmp_path):
    assert_is_the_drive(load(tmp_path, [*drive_messages(RECORDING), *gyro(np.arange(1001) / 50)], with_sources()))


def test_no_step_is_fitted_while_one_source_is_silent(tmp_path):
    recording = load(tmp_path, [*drive_messages(RECORDING), *gyro(np.r_[:501, 600:1001] / 50)], with_sources())
    assert [len(stretch.commands) for stretch in recording.stretches] == [100, 80]
    assert "19 of 201 samples lack a part of the state" in recording.notes[0]


@pytest.mark.parametrize(
    ("sources", "message"),
    [
        ({"wheels": SOURCES["wheels"]}, "gives the state `w`"),
        ({**SOURCES, "again": SOURCES["gyro"]}, "comes from both"),
        ({**SOURCES, "gyro": {"names": ["w"]}}, "needs a `topic`"),
        ({**SOURCES, "gyro": {"topic": "imu", "names": ["ww"]}}, "Did you mean `w`"),
        ({**SOURCES, "gyro": {"topic": "imu", "names": ["w"], "fields": ["a", "b"]}}, "has 2 entries"),
        ({**SOURCES, "gyro": {"topik": "imu"}}, "Did you mean `state.sources.gyro.topic`"),
    ],
)
def test_each_state_has_exactly_one_source(sources, message):
    with pytest.raises(SettingsError, match=message):
        with_sources(sources)


def test_joints_from_several_publishers_lose_nothing(tmp_path):
    joints = [
        (
            "/joint_states",
            0.1 * k + 0.001 * j,
            blank("sensor_msgs/msg/JointState", name=[name], position=state[j : j + 1]),
        )
        for k, state in enumerate(DRIVE.states)
        for j, name in enumerate(["arm", "7"])
    ]
    settings = SETTINGS.updated({"state": {"topic": "joint_states", "fields": ["position[arm]", "position['7']"]}})
    assert_is_the_drive(load(tmp_path, joints + COMMANDS, settings))
    assert inspect_recording(tmp_path / "bag").topics["/joint_states"].fields == ["position[arm]", "position['7']"]


def test_a_transform_is_picked_by_its_child_frame(tmp_path):
    messages = []
    for k, (x, y) in enumerate(DRIVE.states):
        base, wheel = transform("/base_link", 0.1 * k + 1, x=x, y=y), transform("wheel", 0.1 * k + 1, x=9.0)
        messages.append(("/tf", 0.1 * k, blank("tf2_msgs/msg/TFMessage", transforms=[wheel, base][:: (-1) ** k])))
        messages.append(("/tf", 0.1 * k + 0.05, blank("tf2_msgs/msg/TFMessage", transforms=[wheel])))
    fields = [f"transforms[base_link].transform.translation.{axis}" for axis in "xy"]
    settings = SETTINGS.updated({"state": {"topic": "tf", "fields": fields}})
    assert_is_the_drive(load(tmp_path, messages + COMMANDS, settings))
    assert_is_the_drive(load_recording(tmp_path / "bag", settings.updated({"recording.clock": "header"})))
    with pytest.raises(RecordingError, match=r"no child frame `base_lnk`\. Did you mean `base_link`"):
        load_recording(
            tmp_path / "bag", settings.updated({"state.fields": [fields[0].replace("link", "lnk"), fields[1]]})
        )


@given(st.floats(-3, 3), st.floats(-1.5, 1.5), st.floats(-3, 3), st.booleans())
def test_roll_pitch_and_yaw_can_be_outputs(roll, pitch, yaw, shared):
    message, attitudes = blank("geometry_msgs/msg/Pose"), {} if shared else None
    stores = [FieldPath(f"orientation.{name}").setter(message, None, attitudes) for name in ("yaw", "pitch", "roll")]
    for angles in ((0.3, 2.0 if shared else 1.0, -1.0), (yaw, pitch, roll)):
        for store, angle in zip(stores, angles, strict=True):
            store(angle)
    q = message.orientation
    error = Rotation.from_quat([q.x, q.y, q.z, q.w]).inv() * Rotation.from_euler("xyz", [roll, pitch, yaw])
    assert error.magnitude() < 1e-9 and np.linalg.norm([q.x, q.y, q.z, q.w]) == pytest.approx(1)
