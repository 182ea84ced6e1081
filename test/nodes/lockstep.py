"""The filter node in simulated time, among topics of any type."""

from rosgraph_msgs.msg import Clock

from pmpsc_ros.msg import FilterStatus
from pmpsc_ros.nodes.runtime import stamp_of, to_stamp


class LockStep:
    """`inputs` maps each topic that the node hears to its type. `sent` gathers the messages on the `output`."""

    def __init__(self, ros, config, dt, inputs, output, parameters=None):
        self.ros, self.dt, self.time = ros, round(dt * 1e9), 10**9
        self.node = ros.start("safety_filter", config, {"use_sim_time": True, "deadline": 100.0, **(parameters or {})})
        self.topics = {topic: ros.node.create_publisher(kind, topic, 10) for topic, kind in inputs.items()}
        self._clock = ros.node.create_publisher(Clock, "/clock", 10)
        self.sent, self.statuses = ros.listen(output[1], output[0]), ros.listen(FilterStatus, "/safety_filter/status")
        ros.until(lambda: all(end.get_subscription_count() for end in (self._clock, *self.topics.values())))
        ros.until(lambda: "design ready" in self.node.output and ros.node.count_publishers("/safety_filter/status"))
        ros.pause(1, self.show_time)  # discovery is matched on each side separately

    def show_time(self, later=0.0):
        self._clock.publish(Clock(clock=to_stamp(self.time + round(later * 1e9))))

    def tick(self, *messages, publishes=True):
        """Publish each (topic, message), the state's last, and return the tick's status."""
        count = len(self.sent)
        self.time += self.dt
        for topic, message in messages:
            if hasattr(message, "header"):
                message.header.stamp = to_stamp(self.time)
            self.topics[topic].publish(message)
            self.ros.pause(0.002)
        self.ros.until(lambda: self.statuses and stamp_of(self.statuses[-1]) >= self.time)
        status = self.statuses[-1]
        if publishes and status.reason != "quiet":
            self.ros.until(lambda: len(self.sent) > count)
        self.show_time()
        return status
