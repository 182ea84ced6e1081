"""The safety filter alone, for your own robot."""

from launch_ros.parameter_descriptions import ParameterFile, ParameterValue

from launch import LaunchContext, LaunchDescription
from pmpsc_ros.nodes.launching import RESPAWN_SECONDS, describe, existing_file, flag, node

ARGUMENTS = {
    "params_file": (None, "Parameter file of the robot."),
    "allow_substs": ("false", "true fills in the file's substitutions, such as $(var name)."),
    "node_name": ("", "Name of the node; by default safety_filter."),
    "respawn": ("false", "true starts the node again whenever it ends."),
    "use_sim_time": ("", "true or false; by default as in the file."),
}


def start(context: LaunchContext) -> list:
    given, file = context.launch_configurations, existing_file(context, "params_file")
    parameters: list = [file]
    if flag(context, "allow_substs"):  # the node gets a copy, in another folder
        folder = ParameterValue(str(file.parent), value_type=str)
        parameters = [{"settings_folder": folder}, ParameterFile(file, allow_substs=True)]
    if given["use_sim_time"]:
        parameters.append({"use_sim_time": flag(context, "use_sim_time")})
    name, respawn = given["node_name"] or None, flag(context, "respawn")
    return [node(context, "safety_filter", parameters, name=name, respawn=respawn, respawn_delay=RESPAWN_SECONDS)]


def generate_launch_description() -> LaunchDescription:
    return describe(ARGUMENTS, start)
