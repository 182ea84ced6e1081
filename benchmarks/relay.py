"""The least that a node can do: answer each state with a command."""

import rclpy

from pmpsc_ros.msg import VectorStamped
from pmpsc_ros.nodes.runtime import LATEST


def main() -> None:
    rclpy.init()
    node = rclpy.create_node("relay", namespace="relay")
    publisher = node.create_publisher(VectorStamped, "cmd_safe", 10)
    node.create_subscription(
        VectorStamped,
        "state",
        lambda state: publisher.publish(VectorStamped(header=state.header, data=state.data[:2])),
        LATEST,
    )
    rclpy.spin(node)


if __name__ == "__main__":
    main()
