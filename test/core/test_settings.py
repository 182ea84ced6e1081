import math
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from plants import BASE

from pmpsc_ros import Settings
from pmpsc_ros.core.errors import SettingsError
from pmpsc_ros.core.settings.inequality import parse_inequality
from pmpsc_ros.core.settings.parameter_file import read_parameter_file
from pmpsc_ros.core.settings.schema import reference_page

ROOT = Path(__file__).parents[2]
CLEAN = """# Grüße
/**:
  ros__parameters:
    dt: 1e-1
    horizon: 20
    state: {names: [v, "y"]}
    command:
      names: [u]
    limits:
      y: {min: -1, max: .inf}
      u: {min: -2.0, max: 2}
    tube: {method: calibrated}
"""


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "robot.yaml").write_bytes(text.encode(encoding))
    return Settings.load(tmp_path / "robot.yaml")


def test_numbers_and_names_mean_what_the_user_meant(tmp_path):
    settings = load(tmp_path, CLEAN)
    assert (settings.dt, settings.horizon, settings.state.names) == (0.1, 20, ("v", "y"))
    assert (settings.limit("y"), settings.limit("v")) == ((-1, math.inf), (-math.inf, math.inf))
    assert read_parameter_file(tmp_path / "robot.yaml").ros_objections == ()


@pytest.mark.parametrize(
    ("old", "new", "encoding"),
    [
        *(("", "", encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        ("\n", "  \r\n\r\n", "utf-8"),
        ("calibrated", '" Calibrated "', "utf-8"),
        ("20", '"20.0"', "utf-8"),
        ("/**:", "---\n/robot1/safety_filter:", "utf-8"),
        ("/**:", "my_guard:", "utf-8"),
        ("/**:", "controller:\n  ros__parameters: {gain: 3}\n/**:", "utf-8"),
        ("tube: {method: calibrated}", "tube.method: calibrated\n    use_sim_time: true", "utf-8"),
    ],
)
def test_a_file_saved_another_way_gives_the_same_settings(tmp_path, old, new, encoding):
    assert load(tmp_path, CLEAN.replace(old, new), encoding) == load(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon", "horizn", "Did you mean `horizon`"),
        ("horizon", "HORIZON", "Did you mean `horizon`"),
        ("max: 2", "maks: 2", "Did you mean `limits.u.max`"),
        ("      y:", "      yy:", "Did you mean `y`"),
        ("{min: -1, max: .inf}", "[-1, 1]", "is a group"),
        ("calibrated", "calibrate", "Did you mean `calibrated`"),
        ("1e-1", "0,1", "decimal point"),
        ("1e-1", ".nan", "must be a number"),
        ("20", "100000", "1 to 500"),
        ("20", "", "has no value"),
        ("max: 2", "max: -3", "not below its max"),
        (", max: 2", "", "needs both"),
        ("[u]", "[v]", "stands twice"),
        ("    dt: 1e-1\n", "", "required but not set: dt"),
        ("horizon: 20", "horizon: 20\n    horizon: 30", "line 6: `horizon` stands twice"),
        ("    horizon", "\thorizon", "spaces, not tabs"),
        ("ros__parameters", "ros_parameters", "two underscores"),
        ("    tube", "  tube", "Indent it"),
        ("horizon: 20", "probability: {state: 98}", "below 1"),
        ("horizon: 20", 'model: {A: "1 0", B: "1; 1", noise_std: 1}', "`model.A` with 2 rows"),
        ("horizon: 20", 'constraints: ["v + u <= 1"]', "mixes states and inputs"),
        ("20", "!!python/object/apply:os.getcwd []", "is not supported"),
        ("20", "[" * 5000, "nested too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_is_named(tmp_path, old, new, message):
    with pytest.raises(SettingsError, match=message):
        load(tmp_path, CLEAN.replace(old, new))


def test_another_code_page_an_alias_bomb_and_a_huge_file_are_refused(tmp_path):
    bomb = "a0: &a0 [1, 1]\n" + "".join(f"a{i}: &a{i} [*a{i - 1}, *a{i - 1}]\n" for i in range(1, 60))
    for text, encoding, message in (
        (CLEAN, "cp1252", "line 1, is not UTF-8"),
        (bomb, "utf-8", "too many"),
        ("#" * 5 * 2**20, "utf-8", "limit"),
    ):
        with pytest.raises(SettingsError, match=message):
            load(tmp_path, text, encoding)


@pytest.mark.parametrize(
    ("old", "new", "objection"),
    [
        ('"y"]', "y]", "quotes"),
        ("[u]", "[u]\n      idle: [1, 0.5]", "one type"),
        ("horizon: 20", "model: {A: [[1]]}", "nested"),
    ],
)
def test_what_ros_would_refuse_is_noticed(tmp_path, old, new, objection):
    (tmp_path / "robot.yaml").write_text(CLEAN.replace(old, new))
    assert objection in read_parameter_file(tmp_path / "robot.yaml").ros_objections[0]


@pytest.mark.parametrize("path", sorted((ROOT / "config").glob("*.yaml")), ids=lambda path: path.name)
def test_the_shipped_settings_suit_both_us_and_ros(path):
    assert Settings.load(f"package://pmpsc_ros/config/{path.name}") == Settings.load(path)
    assert read_parameter_file(path).ros_objections == ()


def test_relative_paths_start_from_the_settings_file(tmp_path):
    assert load(tmp_path, CLEAN).path("robot.json") == tmp_path / "robot.json"


def test_a_whole_file_replaces_a_designs_limits_but_never_silently_weakens_its_promise():
    stored = BASE.settings(constraints=["v + w <= 1"], **{"probability.state": 0.999})
    whole = stored.overridden(BASE.values())
    assert (whole.constraints, whole.probability.state) == ((), 0.999)
    assert stored.overridden({"horizon": 9}) == stored.updated({"horizon": 9})


@pytest.mark.parametrize(
    ("text", "weights", "lower", "upper"),
    [
        ("v + 0.15*w <= 0.55", {"v": 1, "w": 0.15}, -math.inf, 0.55),
        ("2*v - 1 >= w/4", {"v": -2, "w": 0.25}, -math.inf, -1),
        ("-1e-1 < v - -w*3 + 1 < 2", {"v": 1, "w": 3}, -1.1, 1),
    ],
)
def test_inequalities_are_parsed(text, weights, lower, upper):
    parsed = parse_inequality(text, ["v", "w"])
    assert (parsed.weights, parsed.lower, parsed.upper) == (weights, lower, upper)


@pytest.mark.parametrize(
    "text",
    [
        "v*w <= 1",
        "1/v <= 1",
        "v == 1",
        "__import__('os') <= 1",
        "v**2 <= 1",
        "v - v <= 1",
        "v + <= 1",
        "v/0 <= 1",
        "2 v <= 1",
        "v <= 1e999",
        "1 <= v <= 0",
    ],
)
def test_anything_but_a_linear_inequality_is_refused(text):
    with pytest.raises(SettingsError):
        parse_inequality(text, ["v", "w"])


@given(
    st.lists(st.integers(-9, 9), min_size=5, max_size=5).filter(lambda c: c[0] != c[3]),
    st.integers(-9, 9),
    st.integers(-9, 9),
)
def test_a_parsed_inequality_holds_exactly_where_its_text_does(c, v, w):
    parsed = parse_inequality("{}*v + w*{} - {} >= {}*v + {}".format(*c), ["v", "w"])
    value = parsed.weights["v"] * v + parsed.weights.get("w", 0) * w
    assert (value <= parsed.upper) == (c[0] * v + w * c[1] - c[2] >= c[3] * v + c[4])


def test_the_parameter_reference_is_current():
    assert (ROOT / "docs" / "parameters.md").read_text() == reference_page(), "run `make docs`"
