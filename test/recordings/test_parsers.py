"""Whatever our parsers are given, they answer or raise one of our errors, with no warning from NumPy."""

import json
from contextlib import suppress
from functools import cache

import numpy as np
import pytest
import yaml
from bags import TOPICS, blank, transform
from hypothesis import given, settings
from hypothesis import strategies as st
from plants import BASE, patient

from pmpsc_ros import Design, PmpscError, Settings
from pmpsc_ros.core.settings.fields import FieldPath
from pmpsc_ros.core.settings.inequality import parse_inequality
from pmpsc_ros.core.settings.schema import ENTRIES
from pmpsc_ros.recordings import load_recording
from pmpsc_ros.recordings.inspection import inspect_recording
from pmpsc_ros.synthesis import make_design

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
MANY = settings(max_examples=200)
NUMBERS = ["0", "-1", "1e308", "-1e308", "1e-320", "1.7e18", "nan", "inf", "1,5", "9" * 400, "\u0663", "\u00b2", "1:30"]
PIECES = [
    *NUMBERS,
    *"\n\r\t ,;\"'#%[]{}()&*!|:-.\0\ufeff\u2028",
    "time",
    "ms",
    "v",
    "w",
    "null",
    "*a",
    "&a ",
    "? ",
    "---",
]
VALUES = st.recursive(
    st.sampled_from([None, True, 0, -1, 10**400, 1e308, 1e-320, float("nan"), float("inf"), "", "v", *NUMBERS]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["min", "v", ""]), inner, max_size=2),
    max_leaves=5,
)


@st.composite
def damaged(draw, text):
    """`text` with a few places overwritten, often near its start."""
    for _ in range(draw(st.integers(1, 5))):
        start = draw(st.integers(0, 40) | st.integers(0, len(text)))
        text = text[:start] + draw(st.sampled_from(PIECES)) + text[start + draw(st.sampled_from([0, 1, 3, 20, 999])) :]
    return text


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("parsers")


def read_table(file, text):
    file.write_text(text, encoding="utf-8")
    with suppress(PmpscError):
        json.dumps(inspect_recording(file).duration, allow_nan=False)
    with suppress(PmpscError):
        for stretch in load_recording(file, BASE.settings(**{"state.angles": ["w"]})).stretches:
            assert np.isfinite(stretch.states).all() and np.isfinite(stretch.commands).all()
            assert len(stretch.states) == len(stretch.commands) + 1


@MANY
@given(damaged("time,v,w,v_cmd,w_cmd\n" + "".join(f"{k / 10},{k % 3},{k % 5},{k % 2},1\n" for k in range(20))))
def test_a_damaged_table(folder, text):
    read_table(folder / "a.csv", text)


@MANY
@given(
    st.lists(st.tuples(st.integers(0, 19), st.integers(0, 4), st.integers(1, 20), st.sampled_from(["", *NUMBERS[:8]])))
)
def test_a_table_with_odd_cells(folder, changes):
    cells = np.array([[k / 10, k % 3, k % 5, k % 2, 1] for k in range(20)], object).astype(str).astype(object)
    for row, column, length, value in changes:
        cells[row : row + length, column] = value
    read_table(folder / "a.csv", "\n".join(["time,v,w,v_cmd,w_cmd", *map(",".join, cells)]))


@MANY
@given(damaged(yaml.safe_dump({"/**": {"ros__parameters": json.loads(json.dumps({**BASE.values(), **TOPICS}))}})))
def test_a_damaged_settings_file(folder, text):
    (folder / "robot.yaml").write_text(text, encoding="utf-8")
    with suppress(PmpscError):
        assert Settings.load(folder / "robot.yaml").dt > 0


@MANY
@given(st.dictionaries(st.sampled_from([name.replace("*", "v") for name in ENTRIES]), VALUES, min_size=1, max_size=2))
def test_any_value_for_any_setting(changes):
    with suppress(PmpscError):
        json.dumps(dict(BASE.settings().updated(changes).given), allow_nan=False)


WORDS = ["pose", "orientation", "yaw", "name", "position", "transforms", "transform", "rotation", "header", "x"]
PATHS = st.lists(st.sampled_from([*WORDS, *"..[]' ", "[0]", "[a]", "[9]", "[]", "['']", *NUMBERS]), max_size=7).map(
    "".join
)


@MANY
@given(
    PATHS
    | st.lists(st.tuples(st.sampled_from(WORDS), st.sampled_from(["", "", "[0]", "[a]"])).map("".join)).map(".".join)
)
def test_any_field_path(text):
    for message in (
        blank("geometry_msgs/msg/PoseStamped"),
        blank("sensor_msgs/msg/JointState", name=["a"], position=np.zeros(1)),
        blank("tf2_msgs/msg/TFMessage", transforms=[transform("a", 1.0)]),
    ):
        with suppress(PmpscError):
            assert isinstance(FieldPath(text).read(message), float)


@MANY
@given(st.lists(st.sampled_from([*NUMBERS, *"vw+-*/ (", "<=", "<=", ">", "==", "e", "."]), max_size=9).map("".join))
def test_any_inequality(text):
    with suppress(PmpscError):
        found = parse_inequality(text, ["v", "w"])
        assert found.lower < found.upper and np.isfinite(list(found.weights.values())).all()


@given(st.lists(st.integers(-9, 9).filter(bool), min_size=4, max_size=4), st.floats(-9, 9), st.floats(-9, 9))
def test_an_inequality_means_what_it_says(numbers, v, w):
    a, b, c, d = numbers
    found = parse_inequality(f"{a}*v - w/{abs(b)} + {c} >= {d}*0.5 - 20*w", ["v", "w"])
    slack = found.upper - found.weights["v"] * v - found.weights["w"] * w
    assert slack == pytest.approx(a * v - w / abs(b) + c - (d * 0.5 - 20 * w), abs=1e-9)


@cache
def design_text(kind):
    return make_design(BASE.settings(horizon=15, filter=kind), [BASE.record(100)]).to_json()


@pytest.mark.parametrize("kind", ["probabilistic", "nonlinear"])
@MANY
@given(st.data())
def test_a_design_file_with_any_part_replaced(kind, data):
    owner = document = json.loads(design_text(kind))
    while True:
        key = data.draw(st.sampled_from(list(owner) if isinstance(owner, dict) else range(len(owner))))
        if not (isinstance(owner[key], dict | list) and owner[key] and data.draw(st.integers(0, 3))):
            break
        owner = owner[key]
    owner[key] = data.draw(VALUES)
    with suppress(PmpscError), np.errstate(all="ignore"):
        design = Design.from_json(json.dumps(document))
        assert str(design.verdict) and design.to_json()
        assert np.isfinite(patient(design).step(np.zeros(2), np.zeros(2)).command).all()
