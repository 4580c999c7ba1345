from pathlib import Path

import numpy as np
import pytest
import sensor_drift
from air_quality import next_day_errors
from air_quality_data import paper_stream, read_days
from numpy.testing import assert_array_equal

import rwsjax as rws

COPIES = sorted((Path(__file__).parents[2] / "shared" / "data" / "air-quality").glob("*.csv"))
needs_data = pytest.mark.skipif(not COPIES, reason="the Air Quality data are not in ../shared")


def made_up(separator=";", decimal=",", dates="{d}/03/2004"):
    """Two days in UCI's layout; the second has too few complete rows."""
    rows = [["Date", "Time", "CO(GT)", "PT08.S1(CO)", "", ""]]
    for day, hour in np.ndindex(2, 18):
        y = "-200" if hour < 1 + 2 * day else f"{hour}{decimal}5"
        rows.append([dates.format(d=13 + day), f"{hour}.00.00", y, str(1000 + hour), "", ""])
    return "\r\n".join(separator.join(row) for row in [*rows, [""] * 6])


@pytest.mark.parametrize(
    "content",
    [
        made_up().encode(),
        made_up(",", ".", "2004-03-{d}").encode("utf-8-sig"),
        ("Qualità dell'aria\n" + made_up("\t", ".", "{d}.3.04")).encode("utf-16"),
    ],
    ids=["uci", "commas", "tabs"],
)
def test_layouts(tmp_path, content):
    (tmp_path / "file").write_bytes(content)
    (day,) = read_days(tmp_path / "file")
    assert_array_equal([day.x, day.y], [1000 + np.arange(1, 18), 0.5 + np.arange(1, 18)])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("a,b\n1,2", "no header names the column PT08"),
        ("PK\x03\x04", "archive"),
        (made_up().replace("CO(GT)", "CO"), r"column CO\(GT\)"),
        (made_up(dates="03/{d}/2004"), "line 2: the date '03/13/2004'"),
        (made_up(",", ","), "line 3: it has 7 fields"),
        (made_up().replace("4,5", "high"), "line 6: 'high' is not a number"),
        (made_up(), "1 usable days with 17 rows"),
    ],
    ids=lambda value: value[:20] if "\n" not in value else "",
)
def test_other_files_get_a_message(tmp_path, content, words):
    (tmp_path / "file").write_bytes(content.encode())
    with pytest.raises(SystemExit, match=words):
        paper_stream(tmp_path / "file")


@needs_data
def test_every_copy_gives_the_same_stream(tmp_path):
    uci = tmp_path / "uci.csv"
    text = next(path for path in COPIES if "semicolons" in path.name).read_text()
    head, body = text.split("\n", 1)
    uci.write_text(head + "\n" + body.replace(".", ","))
    first, *others = (
        [np.r_[day.x, day.y] for day in paper_stream(path)] for path in [*COPIES, uci]
    )
    for other in others:
        assert_array_equal(np.concatenate(other), np.concatenate(first))


@needs_data
@pytest.mark.slow
def test_forgetting_follows_the_sensors_drift():
    empty, days = rws.spline(rws.equations.mean(), domain=(600, 2100)), paper_stream(COPIES[0])
    kept, faded = (next_day_errors(empty, days, factor)[1].mean() for factor in (1, 0.9))
    assert faded <= 0.455 < kept


@needs_data
@pytest.mark.slow
def test_the_alarm_tells_when_the_sensor_drifts(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["", str(COPIES[0]), "--out", str(tmp_path / "drift.png")])
    sensor_drift.main()
    printed = capsys.readouterr().out
    assert "the first on day 88" in printed and "shuffled: 0 of" in printed
