"""The safety filter alone, for your own robot."""

from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch.conditions import evaluate_condition_expression
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

from launch import LaunchContext, LaunchDescription
from pmpsc_ros.core.errors import SettingsError
from pmpsc_ros.core.files import resolve_path


def start(context: LaunchContext) -> list:
    given = context.launch_configurations
    file = resolve_path(given["params_file"])
    if not file.is_file():  # launch_ros would only warn, and start the node without it
        raise SettingsError(f"the parameter file {file} does not exist.")
    parameters: list = [file]
    if given["use_sim_time"]:
        parameters.append(
            {"use_sim_time": evaluate_condition_expression(context, [LaunchConfiguration("use_sim_time")])}
        )
    namespace = given["namespace"] or None
    return [
        Node(
            package="pmpsc_ros", executable="safety_filter", namespace=namespace, parameters=parameters, output="screen"
        )
    ]


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument("params_file", description="Parameter file of the robot."),
            DeclareLaunchArgument("namespace", default_value="", description="Namespace of the node and its topics."),
            DeclareLaunchArgument(
                "use_sim_time", default_value="", description="true or false; by default as in the file."
            ),
            OpaqueFunction(function=start),
        ]
    )
