"""Faults of drivers, peers and the process itself, on the live node."""

import signal
import time

import numpy as np
import pytest
from bags import TOPICS
from geometry_msgs.msg import Twist
from network import CONFIG, Robot
from plants import BASE, Linear
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray, String
from test_filter_node import DRIVE, SIMULATED, simulated

from pmpsc_ros import Settings
from pmpsc_ros.nodes.runtime import DESIGN_TOPIC, LATCHED, to_stamp


def test_odometry_that_is_repeated_with_its_old_stamp_stops_the_robot(ros):
    ros.start("safety_filter", DRIVE)
    robot = Robot(ros)
    robot.request = (0.3, 0.0)
    robot.run(20)
    state, stamp, first = robot.x, time.time_ns(), len(robot.statuses)
    ros.until(lambda: len(robot.statuses) > first + 20, lambda: (robot.ask(), robot.sense(state, stamp)), 0.005)
    assert not any(status.certified for status in robot.statuses[-10:]) and not robot.sent[-10:].any()


def test_states_that_waited_through_a_stall_are_not_late(ros):
    node, robot = ros.start("safety_filter", DRIVE), Robot(ros)
    robot.request = (0.3, 0.0)
    robot.run(10)
    for _ in range(2):
        node.process.send_signal(signal.SIGSTOP)
        try:
            ros.pause(0.6, lambda: (robot.ask(), robot.sense()))
        finally:
            first = len(robot.statuses)
            node.process.send_signal(signal.SIGCONT)
        robot.run(4)
        assert robot.statuses[first].reason not in ("state_late", "planner_silent")


def test_a_limit_below_the_speed_of_a_heavy_robot_takes_effect(ros):
    heavy = Linear(0.905 * np.eye(2), 0.095 * np.eye(2), BASE.std, BASE.limits)
    _, robot = simulated(ros, {"model.A": "0.905 0; 0 0.905", "model.B": "0.095 0; 0 0.095"})
    robot.plant, robot.x, robot.request = heavy, np.array([0.43, 0.0]), (0.43, 0.0)
    robot.step(5)
    assert ros.set("/safety_filter", {"limits.v.max": 0.3})[0].successful
    robot.step_until(lambda status: status.restart == "new_design")
    assert robot.x[0] <= 0.3 and all(status.certified for status in robot.statuses)


def test_a_design_from_the_topic_does_not_loosen_the_limits_of_the_file(ros, tmp_path):
    BASE.design(**TOPICS, **{"limits.v.max": 0.2}).save(tmp_path / "robot.json")
    _, robot = simulated(ros, config=ros.write({"design": "robot.json"}), output=Twist)
    robot.request = (1.0, 0.0)
    looser = BASE.design(**TOPICS, **{"model.noise_std": 0.02})
    ros.node.create_publisher(String, DESIGN_TOPIC, LATCHED).publish(String(data=looser.to_json()))
    robot.step_until(lambda status: status.restart == "new_design")
    robot.step(15)
    assert 0.1 < robot.x[0] <= 0.2 and ros.get("/safety_filter", "limits.v.max") == 0.2


def test_a_signal_brakes_a_joint_before_the_last_command(ros):
    settings = Settings.load(CONFIG / "joint.yaml")
    limits = {name: settings.limit(name) for name in settings.signal_names}
    joint = Linear(settings.model.A, settings.model.B, [0, 0], limits)
    node = ros.start("safety_filter", CONFIG / "joint.yaml", SIMULATED)
    ends = states, planner, clock = [
        ros.node.create_publisher(kind, topic, 10)
        for kind, topic in ((JointState, "/joint_states"), (Float64MultiArray, "/torque_request"), (Clock, "/clock"))
    ]
    commands = ros.listen(Float64MultiArray, "/effort_controller/commands")
    ros.until(lambda: all(end.get_subscription_count() for end in ends))
    ros.until(lambda: ros.node.count_publishers("/effort_controller/commands"))
    ros.pause(1)
    x = np.array([-0.5, 0.0])
    for step in range(1, 200):
        if step == 40:
            assert x[1] > 1.8
            node.process.send_signal(signal.SIGINT)
        planner.publish(Float64MultiArray(data=[5.0]))
        message = JointState(name=["joint1"], position=[x[0]], velocity=[x[1]])
        message.header.stamp = to_stamp(step * 20_000_000)
        clock.publish(Clock(clock=message.header.stamp))
        states.publish(message)
        ros.until(lambda step=step: len(commands) >= step or node.process.poll() is not None)
        if len(commands) < step:
            break
        x = joint.step(x, np.array(commands[step - 1].data))
    assert node.process.poll() == 0 and commands[-1].data[0] == 0
    assert x[1] == pytest.approx(0, abs=0.1) and x[0] + 2 * x[1] < 1.5
