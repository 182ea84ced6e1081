import numpy as np
import pytest
from plants import BASE

from pmpsc_ros.core.errors import RecordingError
from pmpsc_ros.recordings import load_recording

CLEAN = "time,v,w,v_cmd,w_cmd\n0.0,0.1,-0.2,1.0,2.0\n0.1,0.3,0.4,-1.5,2.5\n0.2,0.5,0.6,0.0,0.0\n"


def load(tmp_path, text, encoding="utf-8", **changes):
    (tmp_path / "drive.CSV").write_bytes(text.encode(encoding))
    return load_recording(tmp_path / "drive.CSV", BASE.settings(**changes))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((CLEAN, encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le")),
        (CLEAN.replace(",", ";").replace(".", ","), "utf-8"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (CLEAN.replace(",", "  "), "utf-8"),
        (CLEAN.replace("\n", "\r"), "utf-8"),
        ("Fahrt über time, 3 of them\n\n" + CLEAN.replace("\n", "\n,,,,\n\n"), "cp1252"),
        ("Speed over time\n" + CLEAN, "utf-8"),
        ("sep=;\n" + CLEAN.replace(",", ";"), "utf-8"),
        ("# " + CLEAN.upper().replace(",", " , ").replace("V_CMD", "v cmd"), "utf-8"),
        (CLEAN.replace("\n", ",\n").replace("-", "\u2212"), "utf-8"),
        (
            "".join(
                ",".join(f'"{cell}"' for cell in ["text", *line.split(",")[::-1]]) + "\n" for line in CLEAN.split()
            ),
            "utf-8",
        ),
        ("\n".join([CLEAN.split()[0], *CLEAN.split()[:0:-1]]), "utf-8"),
        (CLEAN.replace("\n0.", "\n1700000000."), "utf-8"),
        (CLEAN + "0.3,0.7", "utf-8"),
        *(
            (CLEAN.replace("time", name), "utf-8")
            for name in ("__time", "timestamp", "t", "time(s)", "Time [s]", "time_s", "stamp")
        ),
        (CLEAN.replace("v,w,", "v (m/s),w [rad/s],"), "utf-8"),
        (CLEAN.replace("w_cmd\n", "w_cmd\ns,m/s,rad/s,m/s,rad/s\n"), "utf-8"),
        (CLEAN.replace("w_cmd\n", "w_cmd\n-,m/s,-,1,-\n"), "utf-8"),
        ("# " + CLEAN.replace(",", " ").replace("time", "time (s)"), "utf-8"),
        ("Robot,base\nTime,10:00:00\n\n" + CLEAN, "utf-8"),
        (CLEAN.replace("\n0.", "\n2024-05-31T10:00:00."), "utf-8"),
        (CLEAN.replace("\n0.", "\n00:07."), "utf-8"),
        (
            CLEAN.replace("\n0.", "\n1700000000,")
            .replace("time", "sec,nanosec")
            .replace("0,1,", "0,100000000,")
            .replace("0,2,", "0,200000000,"),
            "utf-8",
        ),
    ],
)
def test_a_file_saved_another_way_gives_the_same_steps(tmp_path, text, encoding):
    (stretch,) = load(tmp_path, text, encoding).stretches
    assert stretch.states.tolist() == [[0.1, -0.2], [0.3, 0.4], [0.5, 0.6]]
    assert stretch.commands.tolist() == [[1.0, 2.0], [-1.5, 2.5]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "It is empty"),
        (CLEAN.replace("time", "when"), "no header row with a column of times.*`recording.time_column`"),
        (CLEAN.replace("w_cmd", "w_cmnd"), "no column `w_cmd`. Did you mean `w_cmnd`"),
        (CLEAN.replace(",w,", ",time,"), "2 columns called `time`"),
        (CLEAN.replace(",w,", ",v,"), "2 columns called `v`"),
        (CLEAN.replace("0.4", "fast"), "line 3: `w` is 'fast'"),
        (CLEAN.replace(".", ","), "Decimal commas need `;`"),
        (CLEAN.replace(",", ";").replace("2.5", "1,234"), "may group thousands"),
        (CLEAN.replace(",-0.2,1.0,2.0", ""), "line 2, does not have"),
        (CLEAN.split()[0], "no rows"),
        ("time,v,w,v_cmd,w_cmd\n0,1,,1,1\n0.1,1,,1,1", "no numbers in the column `w`"),
        (CLEAN.replace("\n0.1", "\n1").replace("\n0.2", "\n2"), "set `recording.time_unit`"),
        (CLEAN.replace("time", "time [fortnights]"), "no header row"),
        (CLEAN.replace("\n0.1", "\n01/02/2024 10:00"), "line 3: `time` is '01/02/2024 10:00', not a number, or a time"),
        ("x" * 2**21, "not a CSV file"),
    ],
    ids=lambda value: value[:20],
)
def test_a_file_that_cannot_be_read_names_the_cause(tmp_path, text, message):
    with pytest.raises(RecordingError, match=message):
        load(tmp_path, text)


def test_columns_are_the_fields_where_given(tmp_path):
    recording = load(tmp_path, CLEAN.replace("v,w", "b,a", 1), **{"state.fields": ["a", "b"]})
    assert recording.stretches[0].states[0].tolist() == [-0.2, 0.1]


def test_runs_in_one_file_are_not_joined(tmp_path):
    recording = load(tmp_path, CLEAN + CLEAN.split("\n", 1)[1])
    assert [len(stretch.commands) for stretch in recording.stretches] == [2, 2]
    assert np.array_equal(*(stretch.states for stretch in recording.stretches))
