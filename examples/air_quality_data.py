"""The paper's stream from the Air Quality data, as UCI or a spreadsheet has saved it.

De Vito, Massera, Piga, Martinotto and Di Francia (2008); UCI Machine Learning Repository,
doi:10.24432/C59K5F.
"""

import codecs
import csv
import math
import re
from datetime import date
from pathlib import Path

import numpy as np

import rwsjax as rws

COLUMNS = ("Date", "PT08.S1(CO)", "CO(GT)")
DOMAIN = (600.0, 2100.0)
_MISSING = -200
_FEWEST_ROWS = 16


def paper_stream(path: Path) -> list[rws.Batch]:
    """One batch a day: x is the sensor's reading, y the analyser's CO. Exits on any other file."""
    try:
        days = read_days(path)
    except (OSError, ValueError, csv.Error) as error:
        raise SystemExit(f"Cannot read {path}: {error}") from None
    rows = sum(len(day.y) for day in days)
    if (len(days), rows) != (303, 7000):
        raise SystemExit(
            f"{path} has {len(days)} usable days with {rows:,} rows, but the Air Quality data have "
            "303 with 7,000. Rows have been cut, added or changed."
        )
    return days


def read_days(path: Path) -> list[rws.Batch]:
    lines = _text(path).splitlines()
    start = next((k for k, line in enumerate(lines) if COLUMNS[1].lower() in line.lower()), None)
    if start is None:
        raise ValueError(f"no header names the column {COLUMNS[1]}. Give AirQualityUCI.csv.")
    reader = csv.reader(
        lines[start:], delimiter=max(";,\t|", key=lines[start].count), skipinitialspace=True
    )
    header = [name.strip().lower() for name in next(reader)]
    for name in COLUMNS:
        if header.count(name.lower()) != 1:
            raise ValueError(f"the header must name the column {name} once.")
    places, named = (
        [header.index(name.lower()) for name in COLUMNS],
        len(np.trim_zeros(list(map(len, header)), "b")),
    )

    days: dict[date, list[tuple[float, float]]] = {}
    for row in reader:
        if not "".join(row[: max(places) + 1]).strip():
            continue
        try:
            if len(row) <= max(places) or "".join(row[named:]).strip():
                raise ValueError(f"it has {len(row)} fields, and the header {named}")
            day, x, y = (row[k].strip() for k in places)
            day, x, y = _date(day), _number(x), _number(y)
            if not math.isnan(x + y):
                if not DOMAIN[0] <= x <= DOMAIN[1]:
                    raise ValueError(f"the sensor reads {x:g}, outside {DOMAIN}")
                days.setdefault(day, []).append((x, y))
        except ValueError as error:
            raise ValueError(f"line {start + reader.line_num}: {error}.") from None
    full = (np.array(days[day]) for day in sorted(days) if len(days[day]) >= _FEWEST_ROWS)
    return [rws.Batch(x=rows[:, 0], y=rows[:, 1]) for rows in full]


def _text(path: Path) -> str:
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if raw.startswith((b"PK\x03\x04", b"\x1f\x8b")) or b"\0" in raw:
        raise ValueError("it is an archive, a workbook or other binary data. Give the CSV file.")
    # Only ASCII is used, so a legacy code page does no harm.
    return raw.decode("utf-8-sig", errors="replace")


def _date(text: str) -> date:
    found = re.match(r"(\d+)[-/.](\d+)[-/.](\d+)", text)
    try:
        parts = list(map(int, found.groups() if found else ()))
        year, month, day = parts if parts and parts[0] > 31 else parts[::-1]
        return date(year + 2000 * (year < 100), month, day)
    except ValueError:
        raise ValueError(
            f"the date {text!r} is neither day/month/year nor year-month-day"
        ) from None


def _number(text: str) -> float:
    try:
        value = float(text.replace(",", ".").replace("−", "-") or "nan")
    except ValueError:
        raise ValueError(f"{text!r} is not a number") from None
    return math.nan if value == _MISSING else value
