import json
from dataclasses import replace

import pytest
import yaml
from bags import TOPICS, drive_messages, write_bag
from plants import BASE, write_csv

from pmpsc_ros import Design
from pmpsc_ros.cli import main


@pytest.fixture
def pmpsc(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    values = json.loads(json.dumps({**BASE.values(), **TOPICS}))
    (tmp_path / "robot.yaml").write_text(yaml.safe_dump({"/**": {"ros__parameters": values}}))
    write_bag(tmp_path / "bag", drive_messages(BASE.record()))

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run


def test_design_then_validate(pmpsc, tmp_path):
    code, out, err = pmpsc("design", "bag", "--config", "robot.yaml", "--out", "new/robot.json")
    assert code == 0 and "verdict: pass" in out and "model error" in out and "warning" not in err
    write_csv(tmp_path / "same.csv", BASE.settings(), BASE.record(seed=1))
    code, out, _ = pmpsc("validate", "new/robot.json", "same.csv", "--json")
    assert code == 0 and json.loads(out)["coverage"] >= 0.98 and json.loads(out)["steps"] == 400
    write_csv(tmp_path / "other.csv", BASE.settings(), replace(BASE, B=2 * BASE.B).record())
    code, out, err = pmpsc("validate", "new/robot.json", "other.csv", "--json")
    assert code == 1 and json.loads(out)["reasons"] and "FAILED" in err
    assert (
        pmpsc("design", "same.csv", "--config", "robot.yaml", "--update", "new/robot.json", "--out", "new/robot.json")[
            0
        ]
        == 0
    )
    assert Design.load("new/robot.json").evidence.count == 800


def test_a_known_model_needs_no_recording(pmpsc):
    assert (
        pmpsc(
            "design",
            "--config",
            "package://pmpsc_ros/config/joint.yaml",
            "--out",
            "joint.json",
            "--report",
            "joint.html",
        )[0]
        == 0
    )
    assert Design.load("joint.json").state_names == ["angle", "speed"]


def test_the_report_is_self_contained_and_users_text_stays_text(pmpsc, tmp_path):
    name = "<script>alert(1)<$x$>"
    (tmp_path / "bag").rename(tmp_path / name)
    assert pmpsc("design", name, "--config", "robot.yaml", "--out", "robot.json", "--report", "report.html")[0] == 0
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;alert(1)" in page
    assert page.count("src=") == page.count('src="data:image/png') == 4 and "Verdict: pass" in page


def test_inspect_prints_one_json_object_and_writes_a_starter_once(pmpsc):
    code, out, _ = pmpsc("inspect", "bag", "--json", "--starter", "starter.yaml")
    topic = json.loads(out)["topics"]["/odom"]
    assert (code, topic["count"], topic["type"]) == (0, 401, "nav_msgs/msg/Odometry")
    assert pmpsc("design", "bag", "--config", "starter.yaml")[0] == 0 and Design.load("robot.json").dt == 0.1
    assert "exists already" in pmpsc("inspect", "bag", "--starter", "starter.yaml")[2]
    assert "10 Hz" in pmpsc("inspect", "bag")[1]


def test_a_file_that_ros_would_refuse_gets_a_warning(pmpsc, tmp_path):
    file = tmp_path / "robot.yaml"
    file.write_text(file.read_text() + "    command.idle: [0, 0.0]\n")
    code, _, err = pmpsc("design", "bag", "--config", file, "--out", "robot.json")
    assert code == 0 and "ROS would refuse" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("design nowhere --config robot.yaml --out d.json", "nowhere does not exist"),
        ("design bag --config nowhere.yaml --out d.json", "cannot read"),
        ("design bag --config bag --out d.json", "Is a directory"),
        ("design bag --config package://no_such_package/a.yaml --out d.json", "not installed"),
        ("design --config robot.yaml --out d.json", "nothing to design from"),
        ("design bag --config robot.yaml", "--out"),
        ("design bag --config robot.yaml --out robot.yaml", "would overwrite"),
        ("design bag --config robot.yaml --out bag", "would overwrite"),
        ("design robot.yaml --config ./bag/../robot.yaml --out d.json", "not an mcap"),
        ("validate robot.yaml bag", "not a design file"),
        ("inspect .", "holds no .mcap or .db3"),
        ("report bag", "no status of a filter"),
    ],
)
def test_a_mistake_gets_a_message_and_an_exit_code(pmpsc, tmp_path, arguments, message):
    code, out, err = pmpsc(*arguments.split())
    assert (code, out) == (2, "") and message in err
    assert not (tmp_path / "d.json").exists()
