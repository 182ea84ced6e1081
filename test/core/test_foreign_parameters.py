import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from test_settings import CLEAN, load

from pmpsc_ros.core.errors import SettingsError
from pmpsc_ros.core.settings.near_miss import foreign_names
from pmpsc_ros.core.settings.parameter_file import read_parameter_file
from pmpsc_ros.core.settings.schema import ENTRIES, find_entry

ROBOT = {"state.names": ["v", "yaw"], "command.names": ["v_cmd"]}
FOREIGN = """robot_name robot_description autostart frame_id base_frame tf_prefix update_rate rate frequency timeout
mode model sim enabled debug namespace server use_stamped_vel enable_stamped_cmd_vel bond_heartbeat_period footprint
robot_radius smoothing_frequency solver_plugin diagnostic_updater.period diagnostics.rate range.max FollowPath.horizon
joint_limits.elbow.max_velocity linear.x.max_velocity topics.joystick.timeout sim.world planner.plugin""".split()  # noqa: SIM905
MISTAKES = """horizn Horizon DT d_t desing design_file shadow_mode smothing constraint filters probabilty probability
enable recovery limit.v.max limts.v.max limits.v.maximum limits_v_max limits/v/max v.max v_max v_cmd.rate bounds.yaw.min
state_timeout stat.timeout command.timout comand.keep_direction keep_direction quiet_after model.delay
obstacle.clearance sources.lidar.topic enabled.topic safety_filter.horizon robot.limits.v.max""".split()  # noqa: SIM905


def test_other_nodes_parameters_are_foreign_and_attempts_at_ours_are_not():
    assert foreign_names(dict.fromkeys([*FOREIGN, *MISTAKES, "horizon", "limits.v.max"], 1) | ROBOT) == FOREIGN


@pytest.mark.parametrize("key", "xS_")
def test_no_slip_of_one_key_makes_a_setting_foreign(key):
    names = [name.replace("*", "v") for name in ENTRIES if not name.startswith(("sim.", "planner.", "dt"))]
    for name, at in ((each, at) for each in names for at in range(len(each) - 1)):
        head, rest = name[:at], name[at:]
        slips = [head + rest[1:], head + key + rest, head + key + rest[1:], head + rest[1] + rest[0] + rest[2:]]
        assert not foreign_names(dict.fromkeys(slips, 1) | ROBOT)


@given(st.text(max_size=40))
def test_any_name_gets_an_answer(name):
    assume(not find_entry(name))
    assert foreign_names({name: 1, "state.names": 5}) in ([], [name])


def test_a_foreign_parameter_is_ignored_only_in_a_block_that_nodes_share(tmp_path):
    shared = CLEAN + "    robot_name: rover\n"
    assert load(tmp_path, CLEAN) == load(tmp_path, shared)
    assert read_parameter_file(tmp_path / "robot.yaml").ignored == ("robot_name",)
    for section in ("safety_filter:", "/**/safety_filter:", "renamed:"):
        with pytest.raises(SettingsError, match="unknown setting `robot_name`"):
            load(tmp_path, shared.replace("/**:", section))
