import ast
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from plants import BASE, CART, patient, shipped_car

import pmpsc_ros
from pmpsc_ros import Design, PmpscError, SafetyFilter
from pmpsc_ros.core.errors import DesignFileError
from pmpsc_ros.synthesis import retune


def test_a_design_survives_its_file_exactly(tmp_path):
    design = shipped_car()
    design.save(tmp_path / "car.json")
    loaded = Design.load(tmp_path / "car.json")
    assert loaded.to_json() == design.to_json() and loaded.tightened == design.tightened
    assert np.array_equal(loaded.evidence.samples, design.evidence.samples) and loaded.verdict == design.verdict
    assert [path.name for path in tmp_path.iterdir()] == ["car.json"]


def test_a_file_of_format_version_1_opens_whole():
    """The file must never be written again: it stands for those that users have."""
    design = Design.load(Path(__file__).parent / "version_1.json")
    assert design.A == pytest.approx(CART.A, abs=0.02) and design.evidence.count == 120
    assert len(design.terminal.points) and design.verdict.findings
    states, results = CART.drive(patient(design), lambda *_: [2.0], 60)
    assert all(result.certified for result in results) and not CART.outside(states).any()
    assert retune(design, design.settings.updated({"limits.p.max": 0.5})).tightened["p"][1] < 0.5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.update(version=99), "Update pmpsc_ros"),
        (lambda d: d.update(format="other"), "not a design file"),
        (lambda d: d.pop("margins"), "'margins' is missing"),
        (lambda d: d.update(gain=[[9, 0], [0, 9]]), "does not stabilise"),
        (lambda d: d["model"].update(A=[[1]]), "`A` must hold"),
        (lambda d: d["model"].update(offset=[float("nan"), 0]), "`offset` must hold finite"),
        (lambda d: d["margins"].update(noise=[-1, 0, 0, 0]), "negative margin"),
        (lambda d: d["terminal"].update(state=[0.3, 0]), "not a steady state"),
        (
            lambda d: d["terminal"].update(points=[[0.4, 0]], point_inputs=[[0.9, 0]], successors=[[1, 0, 0]]),
            "not invariant",
        ),
    ],
)
def test_a_damaged_design_never_becomes_a_filter(change, message):
    document = json.loads(BASE.design().to_json())
    change(document)
    with pytest.raises(DesignFileError, match=message):
        SafetyFilter(Design.from_json(json.dumps(document)))


def test_a_missing_a_cut_and_an_unwritable_file_are_named(tmp_path):
    (tmp_path / "cut.json").write_text(BASE.design().to_json()[:200])
    for name, message in (("none.json", "No such file"), ("cut.json", "not whole JSON")):
        with pytest.raises(DesignFileError, match=message):
            Design.load(tmp_path / name)
    with pytest.raises(PmpscError, match="cannot write"):
        BASE.design().save(tmp_path / "cut.json" / "inside.json")


def test_a_design_file_cannot_name_code_to_import():
    document = json.loads(BASE.design(**{"model.function": "os:getcwd"}).to_json())
    assert "model.function" not in document["settings"]
    document["settings"]["model"] = {"function": "os:getcwd"}
    assert Design.from_json(json.dumps(document)).settings.model.function == ""


def test_running_a_filter_loads_nothing_heavy(tmp_path):
    BASE.design().save(tmp_path / "base.json")
    program = (
        "import sys, pmpsc_ros as p; p.SafetyFilter(p.Design.load('base.json')).step([0, 0], [1, 1]); "
        "print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {
        "rclpy",
        "cvxpy",
        "matplotlib",
        "casadi",
        "osqp",
        "rosbags",
        "pmpsc_ros.synthesis",
    } & set(loaded)


def test_core_imports_no_sibling_and_only_the_nodes_import_ros():
    for path in Path(pmpsc_ros.__file__).parent.glob("*/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom | ast.Import) and path.parent.name not in ("nodes", "msg"):
                names = [getattr(node, "module", None) or "", *(alias.name for alias in node.names)]
                assert not any(name.startswith("rclpy") or "_msgs" in name for name in names), path
                assert path.parent.name != "core" or getattr(node, "level", 0) <= 1, path
