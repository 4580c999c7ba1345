"""Calibrate a cheap CO sensor from the paper's real stream, one batch a day."""

import argparse
from pathlib import Path

import numpy as np
from air_quality_data import paper_stream

import rwsjax as rws


def next_day_errors(
    state: rws.State, days: list[rws.Batch], factor: float = 1
) -> tuple[rws.State, np.ndarray]:
    """The last state, and each row's absolute error when predicted from the days before its own."""
    errors = []
    for day in days:
        errors.append(np.abs(np.asarray(rws.predict(state, day.x).value) - day.y))
        state = rws.update(rws.forget(state, factor), day)
    return state, np.concatenate(errors[1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="a CSV copy of UCI's Air Quality data")
    parser.add_argument("--out", default="air_quality.png", help="where to save the plot")
    arguments = parser.parse_args()
    days = paper_stream(arguments.path)
    print(f"{len(days)} days, {sum(len(day.y) for day in days):,} rows\n")

    empty = rws.spline(rws.equations.mean(), domain=(600, 2100))
    runs = {factor: next_day_errors(empty, days, factor) for factor in (1, 0.9)}
    print(rws.summary(runs[1][0]), "\n")
    ax = None
    for factor, (state, errors) in runs.items():
        label = "all days" if factor == 1 else f"forgetting by {factor} a day"
        print(f"Next-day mean absolute error, {label}: {errors.mean():.3f} mg/m³")
        ax = rws.plot(state, ax=ax)
        ax.lines[-1].set_label(label)
    x, y = (np.concatenate([getattr(day, name) for day in days]) for name in "xy")
    ax.scatter(x, y, s=2, color="0.75", zorder=0)
    ax.set(xlabel="sensor, PT08.S1(CO)", ylabel="CO, mg/m³", ylim=(0, 12))
    ax.legend()
    ax.figure.savefig(arguments.out, dpi=100)
    print(f"Saved {arguments.out}")


if __name__ == "__main__":
    main()
