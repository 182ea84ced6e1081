"""Logs as other tools write them. Each holds the same drive, so the right value is known."""

import numpy as np
import pytest
from bags import TOPICS
from plants import BASE, Linear, write_csv

from pmpsc_ros import Settings
from pmpsc_ros.core.errors import RecordingError
from pmpsc_ros.recordings import load_recording, load_recordings
from pmpsc_ros.recordings.inspection import inspect_recording
from pmpsc_ros.synthesis import make_design

(DRIVE,) = BASE.record(200).stretches
X, U, T = DRIVE.states, np.vstack([DRIVE.commands, DRIVE.commands[-1]]), 0.1 * np.arange(201)
PLAIN, ROS = BASE.settings(), BASE.settings(**TOPICS)
LAG = Linear([[0.7]], [[0.3]], [0.01], {"v": (-0.5, 0.5), "v_cmd": (-1, 1)})


def table(path, header, *columns):
    rows = [
        ",".join("" if np.isnan(value) else repr(value) for value in row) for row in np.column_stack(columns).tolist()
    ]
    path.write_text("\n".join([header, *rows]) + "\n")
    return path


def assert_is_the_drive(recording):
    (stretch,) = recording.stretches
    assert stretch.states == pytest.approx(X) and stretch.commands == pytest.approx(DRIVE.commands)


@pytest.mark.parametrize(
    ("name", "times", "changes", "note"),
    [
        ("time_ms", 1e3 * T, {}, ""),
        ("TimeUS", 1e6 * T + 5e7, {}, ""),
        ("Time (\u00b5s)", 1e6 * T, {}, ""),
        ("millis", 1e3 * T, {}, ""),
        ("t [min]", T / 60, {}, ""),
        ("tick", 1e3 * T, {"recording": {"time_column": "tick", "time_unit": "ms"}}, ""),
        ("time_s", 1e3 * T, {"recording.time_unit": "ms"}, "was followed"),
        ("time", 1e3 * T, {}, "taken as milliseconds"),
        ("timestamp", 1e6 * T + 13e6, {}, "taken as microseconds"),
        ("timestamp", 1e6 * T + 1.5e9, {}, "taken as microseconds"),
        ("stamp", 1e3 * T + 1.7e12, {}, "Unix times in milliseconds"),
        ("stamp", 1e9 * T + 1.7e18, {}, "Unix times in nanoseconds"),
    ],
)
def test_the_time_unit_comes_from_the_header_the_setting_or_the_evidence(tmp_path, name, times, changes, note):
    file = table(tmp_path / "a.csv", f"{name},v,w,v_cmd,w_cmd", times, X, U)
    recording = load_recording(file, PLAIN.updated(changes))
    assert_is_the_drive(recording)
    assert note in " ".join(recording.notes) and bool(note) == bool(recording.notes)


@pytest.fixture(scope="module")
def fast_drive():
    """20 s of a lag at 1 kHz, whose pole is 0.49 over 0.2 s."""
    rng = np.random.default_rng(0)
    u, x = np.repeat(rng.uniform(-0.8, 0.8, 50), 400), np.zeros(20_000)
    for k in range(len(x) - 1):
        x[k + 1] = u[k] + 0.7**0.01 * (x[k] - u[k]) + 3e-4 * rng.standard_normal()
    return x, u


def test_milliseconds_are_never_read_as_seconds(tmp_path, fast_drive):
    file = table(tmp_path / "a.csv", "time,v,v_cmd", np.arange(20_000), *fast_drive)
    with pytest.raises(RecordingError, match=r"milliseconds.*recording\.time_unit"):
        load_recording(file, LAG.settings(dt=0.2))
    settings = LAG.settings(dt=0.2, recording={"time_unit": "ms"})
    assert make_design(settings, [load_recording(file, settings)]).A[0, 0] == pytest.approx(0.49, abs=0.01)


def test_rounded_times_lose_no_rows(tmp_path, fast_drive):
    settings = LAG.settings(dt=0.2)
    file = table(tmp_path / "a.csv", "time,v,v_cmd", np.arange(20_000) // 100 / 10, *fast_drive)
    recording = load_recording(file, settings)
    assert "rounded to 0.1 s" in recording.notes[0]
    assert make_design(settings, [recording]).A[0, 0] == pytest.approx(0.49, abs=0.01)


def test_times_too_coarse_to_mend_are_refused(tmp_path):
    times = np.sort(np.random.default_rng(0).integers(0, 20, 201))
    with pytest.raises(RecordingError, match="only 20 different times"):
        load_recording(table(tmp_path / "a.csv", "time_s,v,w,v_cmd,w_cmd", times, X, U), PLAIN)


@pytest.mark.parametrize("stray", [1.7e15, 1.7e18, -1e12, 1e300, 0.0])
@pytest.mark.parametrize("row", [0, 1, 100, 199, 200])
def test_a_stray_time_costs_its_own_row_and_no_other(tmp_path, stray, row):
    times = 1e6 + T
    times[row] = stray
    recording = load_recording(table(tmp_path / "a.csv", "time,v,w,v_cmd,w_cmd", times, X, U), PLAIN)
    kept = np.vstack([stretch.states for stretch in recording.stretches])
    assert recording.steps >= 198 and np.abs(kept[:, None] - X).max(axis=2).min(axis=1).max() < 1e-6
    assert "1 of 201 rows" in recording.notes[0]


def test_rows_that_are_repeated_late_or_without_a_time_are_counted(tmp_path):
    order = np.r_[:50, 49, 50:80, 81, 80, 82:201, 0]
    times = np.r_[T[order[:-1]], np.nan]
    recording = load_recording(table(tmp_path / "a.csv", "time,v,w,v_cmd,w_cmd", times, X[order], U[order]), PLAIN)
    assert_is_the_drive(recording)
    assert "1 of 203 rows have no time" in recording.notes[0] and "1 of 202 samples of `v`" in recording.notes[1]


def test_a_column_that_is_no_time_is_not_taken_for_one(tmp_path):
    with pytest.raises(RecordingError, match="`T` goes up and down"):
        load_recording(table(tmp_path / "a.csv", "T,v,w,v_cmd,w_cmd", X[:, 0], X, U), PLAIN)


@pytest.mark.parametrize("by_time", [True, False])
def test_plotjuggler_writes_a_row_for_each_topic(tmp_path, by_time):
    cells = np.full((3, 201, 5), np.nan)
    cells[:, :, 0] = 1.7e9 + T + np.array([[0], [0.002], [0.004]])
    cells[0, :, 1], cells[1, :, 2], cells[2, :, 3:] = X[:, 0], X[:, 1], U
    header = (
        "__time,/a/odom/twist/twist/linear/x,/a/odom/twist/twist/angular/z,/a/cmd_vel/linear/x,/a/cmd_vel/angular/z"
    )
    rows = (cells.transpose(1, 0, 2) if by_time else cells).reshape(-1, 5)
    assert_is_the_drive(load_recording(table(tmp_path / "a.csv", header, rows), ROS))


def test_rostopic_writes_a_file_for_each_topic_and_a_slow_simulation_keeps_its_clock(tmp_path):
    wall, header = 1.7e18 + 2e9 * T, "%time,field.header.stamp,field.twist.twist.linear.x,field.twist.twist.angular.z"
    odom = table(tmp_path / "odom.txt", header, wall, 1e9 * (5 + T), X)
    commands = table(tmp_path / "commands.txt", "%time,field.linear.x,field.angular.z", wall + 1e6, U)
    (recording,) = load_recordings([commands, odom], ROS)
    assert_is_the_drive(recording)
    assert "0.5 times the pace" in recording.notes[0]
    assert_is_the_drive(load_recording(tmp_path, ROS))


def test_files_with_the_same_columns_are_told_apart_by_their_topics(tmp_path):
    settings = ROS.updated({"state.topic": "/car/vel", "state.fields": ["linear.x", "angular.z"]})
    for folder in (tmp_path / "first", tmp_path / "second"):
        folder.mkdir()
        table(folder / "car-vel.csv", "Time,linear.x,angular.z", T, X)
        table(folder / "car-cmd_vel.csv", "Time,linear.x,angular.z", T + 0.003, U)
    first, second = load_recordings(sorted(tmp_path.glob("*/*.csv")), settings)
    assert_is_the_drive(first)
    assert_is_the_drive(second)
    with pytest.raises(RecordingError, match="same column"):
        load_recording(tmp_path / "first" / "car-vel.csv", settings)


def test_a_file_that_lacks_a_signal_is_not_passed_over(tmp_path):
    whole = write_csv(tmp_path / "whole.csv", PLAIN, BASE.record(50))
    with pytest.raises(RecordingError, match=r"part\.csv has no column `v_cmd`"):
        load_recordings([whole, table(tmp_path / "part.csv", "time,v,w", T, X)], PLAIN)


def test_ulog2csv_gives_angles_of_a_quaternion_with_w_first(tmp_path):
    half = X[:, 1] / 2
    table(
        tmp_path / "log_attitude_0.csv",
        "timestamp,v,q[0],q[1],q[2],q[3]",
        1e6 * T,
        X[:, 0],
        np.cos(half),
        np.sin(half),
        0 * T,
        0 * T,
    )
    table(tmp_path / "log_setpoint_0.csv", "timestamp,v,roll", 1e6 * T + 900, U)
    topics = {
        "state": {"topic": "attitude", "fields": ["v", "q.roll"]},
        "output": {"topic": "setpoint", "fields": ["v", "roll"]},
    }
    assert_is_the_drive(load_recording(tmp_path, PLAIN.updated(topics)))


@pytest.mark.parametrize("listed", [True, False])
@pytest.mark.parametrize("low", [-np.pi, 0])
def test_a_wrapping_column_is_read_as_if_unwrapped(tmp_path, listed, low):
    heading = np.cumsum(0.3 + X[:, 1] / 10)
    file = table(tmp_path / "a.csv", "time,v,w,v_cmd,w_cmd", T, X[:, 0], (heading - low) % (2 * np.pi) + low, U)
    recording = load_recording(file, PLAIN.updated({"state.angles": ["w"] * listed}))
    assert np.diff(recording.stretches[0].states[:, 1]) == pytest.approx(np.diff(heading))
    assert ("List it in `state.angles`" in " ".join(recording.notes)) != listed


def test_a_signal_that_only_leaps_is_no_angle(tmp_path):
    relay = np.where(np.arange(201) // 20 % 2, 2.5, -2.5) + X[:, 1] / 100
    recording = load_recording(table(tmp_path / "a.csv", "time,v,w,v_cmd,w_cmd", T, X[:, 0], relay, U), PLAIN)
    assert recording.stretches[0].states[:, 1] == pytest.approx(relay)


def test_an_angle_in_degrees_is_refused(tmp_path):
    file = table(tmp_path / "a.csv", "time,v,w,v_cmd,w_cmd", T, X[:, 0], 70 * T % 360, U)
    with pytest.raises(RecordingError, match="radians"):
        load_recording(file, PLAIN.updated({"state.angles": ["w"]}))


def test_parquet_episodes_in_one_file_are_separate_runs(tmp_path):
    pyarrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    columns = {
        "observation.state": X.tolist(),
        "action": U.tolist(),
        "timestamp": T.astype("f4").tolist(),
        "task": ["a"] * 201,
    }
    (tmp_path / "data" / "chunk-000").mkdir(parents=True)
    file = tmp_path / "data" / "chunk-000" / "file-000.parquet"
    parquet.write_table(pyarrow.table({name: 2 * values for name, values in columns.items()}), file)
    fields = {
        "state.fields": ["observation.state[0]", "observation.state[1]"],
        "command.fields": ["action[0]", "action[1]"],
    }
    first, second = load_recording(tmp_path, PLAIN.updated(fields)).stretches
    assert np.array_equal(first.states, X) and np.array_equal(second.commands, DRIVE.commands)
    file.write_bytes(file.read_bytes()[:-20])
    with pytest.raises(RecordingError, match="cannot be read as Parquet"):
        inspect_recording(file)


def test_a_real_ulog_reads_as_its_own_library_reads_it(recordings, tmp_path):
    pyulog, file = pytest.importorskip("pyulog"), recordings / "logs" / "px4-ulog" / "sample.ulg"
    settings = Settings.from_dict(
        {
            "dt": 0.05,
            "state": {"names": ["roll", "rollspeed"], "topic": "vehicle_attitude", "fields": ["q.roll", "rollspeed"]},
            "command": {"names": ["u"], "fields": ["roll"]},
            "output.topic": "vehicle_rates_setpoint",
            "limits.u": {"min": -1, "max": 1},
        }
    )
    recording = load_recording(file, settings)
    data = pyulog.ULog(str(file), ["vehicle_attitude"]).data_list[0].data
    assert recording.steps == pytest.approx(np.ptp(data["timestamp"]) / 5e4, rel=0.02)
    speeds = np.concatenate([stretch.states[:, 1] for stretch in recording.stretches])
    assert speeds.std() == pytest.approx(data["rollspeed"].std(), rel=0.05)
    (tmp_path / "bad.ulg").write_bytes(b"ULog" + bytes(100))
    with pytest.raises(RecordingError, match="cannot be read as a ULog"):
        inspect_recording(tmp_path / "bad.ulg")
