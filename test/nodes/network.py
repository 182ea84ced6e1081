"""A private DDS domain with real node processes in it, and a robot that knows only standard messages."""

import json
import time
from pathlib import Path

import numpy as np
import rclpy
import yaml
from geometry_msgs.msg import Twist, TwistStamped
from nav_msgs.msg import Odometry
from plants import BASE
from rcl_interfaces.srv import GetParameters, SetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter, parameter_value_to_python
from rclpy.qos import qos_profile_sensor_data
from rosgraph_msgs.msg import Clock
from std_srvs.srv import Trigger

from pmpsc_ros.msg import FilterStatus
from pmpsc_ros.nodes.processes import NodeProcess, PrivateDomain
from pmpsc_ros.nodes.runtime import to_stamp

CONFIG = Path(__file__).parents[2] / "config"
PATIENCE = 60


class Network:
    def __init__(self, folder):
        self.folder, self.domain, self.children = folder, PrivateDomain(), []
        self.context = rclpy.Context()
        rclpy.init(args=[], context=self.context, domain_id=self.domain.id)
        self.node = rclpy.create_node("tester", context=self.context)
        self.executor = SingleThreadedExecutor(context=self.context)
        self.executor.add_node(self.node)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for child in self.children:
            child.stop()
            print(child.output)
        self.executor.shutdown()
        self.node.destroy_node()
        self.context.shutdown()
        self.domain.close()

    def write(self, values, section="/**"):
        path = self.folder / "robot.yaml"
        path.write_text(yaml.safe_dump({section: {"ros__parameters": json.loads(json.dumps(values))}}))
        return path

    def start(self, executable, config=None, parameters=None, *arguments):
        log = self.folder / f"{executable}_{len(self.children)}.log"
        self.children.append(NodeProcess(executable, config, parameters or {}, log, self.domain.environment, arguments))
        return self.children[-1]

    def listen(self, kind, topic, qos=100):
        received = []
        self.node.create_subscription(kind, topic, received.append, qos)
        return received

    def until(self, condition, each=None, period=0.02):
        """Spin until `condition`, calling `each` every `period` seconds."""
        end, due = time.monotonic() + PATIENCE, 0
        while not condition():
            assert time.monotonic() < end, "gave up waiting"
            if each and time.monotonic() >= due:
                due = time.monotonic() + period
                each()
            self.executor.spin_once(0.005)

    def pause(self, seconds, each=None):
        end = time.monotonic() + seconds
        self.until(lambda: time.monotonic() > end, each)

    def call(self, kind, name, request=None):
        client = self.node.create_client(kind, name)
        self.until(client.service_is_ready)
        self.pause(0.2)  # the reply's way back is matched separately
        future = client.call_async(request or kind.Request())
        self.until(future.done)
        self.node.destroy_client(client)
        return future.result()

    def trigger(self, name):
        return self.call(Trigger, name)

    def set(self, node, values):
        parameters = [Parameter(name, value=value).to_parameter_msg() for name, value in values.items()]
        return self.call(SetParameters, f"{node}/set_parameters", SetParameters.Request(parameters=parameters)).results

    def get(self, node, name):
        (value,) = self.call(GetParameters, f"{node}/get_parameters", GetParameters.Request(names=[name])).values
        return parameter_value_to_python(value)


class Robot:
    """A base with the topics of config/diff_drive.yaml. It moves one step for each command that it gets."""

    def __init__(self, ros, namespace="", output=TwistStamped):
        self.ros, self.x, self.request, self.obeys = ros, np.zeros(2), (0.0, 0.0), True
        self.plant, self.commands, self.states, self.time = BASE, [], [], 10**9
        self.odometry = ros.node.create_publisher(Odometry, f"{namespace}/odom", qos_profile_sensor_data)
        self.planner = ros.node.create_publisher(Twist, f"{namespace}/cmd_nav", 10)
        self.clock = ros.node.create_publisher(Clock, "/clock", 10)
        self.actuator = ros.node.create_subscription(output, f"{namespace}/cmd_vel", self._obey, 100)
        self.statuses = ros.listen(FilterStatus, f"{namespace}/safety_filter/status")

    def _obey(self, message):
        self.commands.append(message)
        if self.obeys:
            self.x = self.plant.step(self.x, self.sent[-1])
        self.states.append(self.x)

    @property
    def sent(self):
        twists = [getattr(message, "twist", message) for message in self.commands]
        return np.array([(twist.linear.x, twist.angular.z) for twist in twists])

    def ask(self):
        if self.request is not None:
            message = Twist()
            message.linear.x, message.angular.z, message.linear.y = *self.request, 9.0
            self.planner.publish(message)

    def sense(self, state=None, stamp=0):
        message = Odometry()
        message.header.stamp = to_stamp(stamp)
        message.twist.twist.linear.x, message.twist.twist.angular.z = map(float, self.x if state is None else state)
        self.odometry.publish(message)

    def run(self, ticks):
        """In real time, with the state at 50 Hz."""
        wanted = len(self.commands) + ticks
        self.ros.until(lambda: len(self.commands) >= wanted, lambda: (self.ask(), self.sense()))

    def connect(self):
        ends = (
            self.odometry.get_subscription_count,
            self.planner.get_subscription_count,
            self.clock.get_subscription_count,
            self.actuator.get_publisher_count,
        )
        self.ros.until(lambda: all(count() for count in ends))
        self.ros.pause(1)  # discovery is matched on each side separately

    def step(self, ticks=1, state=None):
        """In simulated time. Each step must get its command; returns their statuses."""

        def tick():
            self.ask()
            self.time += 10**8
            self.sense(state, self.time)
            self.ros.pause(0.003)
            self.clock.publish(Clock(clock=to_stamp(self.time)))

        first = len(self.statuses)
        for _ in range(ticks):
            commands, statuses = len(self.commands), len(self.statuses)
            # On a busy machine a state may be lost, or overtake two clock messages. Time then goes on, as it would.
            self.ros.until(lambda c=commands, s=statuses: len(self.commands) > c and len(self.statuses) > s, tick, 5)
        return self.statuses[first:]

    def step_until(self, condition):
        end = time.monotonic() + PATIENCE
        while not condition(self.step()[-1]):
            assert time.monotonic() < end, "gave up waiting"
