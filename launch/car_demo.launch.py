"""The whole chain on the paper's car: identification bag, designer, filter, car and planner."""

from pathlib import Path

from launch.actions import DeclareLaunchArgument, LogInfo, OpaqueFunction, Shutdown
from launch.conditions import evaluate_condition_expression
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

from launch import LaunchContext, LaunchDescription
from pmpsc_ros.car.chain import car_chain, unused_folder
from pmpsc_ros.car.identification import SETTINGS
from pmpsc_ros.core.files import resolve_path

ARGUMENTS = {
    "config": (SETTINGS, "Parameter file of the car."),
    "driver": ("reckless", "reckless, careful or learner."),
    "filter": ("true", "false sends the planner's commands straight to the car."),
    "lockstep": ("false", "true runs on /clock, as fast as the filter answers."),
    "seconds": ("0", "End after this much driving; 0 never ends."),
    "seed": ("0", "Seed of the noise and of the driver."),
    "out": ("pmpsc_demo", "Folder for the bags and the design."),
    "rviz": ("false", "true starts RViz."),
}


def start(context: LaunchContext) -> list:
    given = context.launch_configurations

    def flag(name: str) -> bool:
        return evaluate_condition_expression(context, [LaunchConfiguration(name)])

    out = unused_folder(Path(given["out"]))
    chain = car_chain(
        resolve_path(given["config"]),
        out,
        driver=given["driver"],
        filtered=flag("filter"),
        lockstep=flag("lockstep"),
        seconds=float(given["seconds"]),
        seed=int(given["seed"]),
    )
    actions = [LogInfo(msg=f"The bags and the design go to {out}")]
    for node in chain:
        parameters = [node.config, node.parameters]
        actions.append(
            Node(
                package="pmpsc_ros",
                executable=node.executable,
                parameters=parameters,
                output="screen",
                on_exit=Shutdown(),
            )
        )
    if flag("rviz"):
        view = resolve_path("package://pmpsc_ros/config/car.rviz")
        actions.append(Node(package="rviz2", executable="rviz2", arguments=["-d", str(view)]))
    return actions


def generate_launch_description() -> LaunchDescription:
    declared = [
        DeclareLaunchArgument(name, default_value=value, description=text) for name, (value, text) in ARGUMENTS.items()
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=start)])
