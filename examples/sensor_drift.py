"""Calibrate a cheap CO sensor on its first weeks, and test each later four against that."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from air_quality_data import paper_stream

import rwsjax as rws

FIRST, WINDOW, LEVEL = 60, 28, 0.001


def watch(days: list[pd.DataFrame]) -> tuple[rws.State, pd.Series]:
    """Returns the calibration, and the p-value of the window that ends at each later day."""
    # The hours of one day share their weather, so the days are the independent units.
    state = rws.fit("co ~ sensor", pd.concat(days[:FIRST]), cluster="day")
    tests = {
        end: float(rws.score_test(state, pd.concat(days[end - WINDOW : end])).p_value)
        for end in range(FIRST + WINDOW, len(days) + 1)
    }
    return state, pd.Series(tests)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="a CSV copy of UCI's Air Quality data")
    parser.add_argument("--out", default="sensor-drift.png", help="where to save the plot")
    arguments = parser.parse_args()
    stream = enumerate(paper_stream(arguments.path), 1)
    days = [pd.DataFrame({"day": k, "sensor": day.x, "co": day.y}) for k, day in stream]
    state, tests = watch(days)
    _, shuffled = watch([days[k] for k in np.random.default_rng(0).permutation(len(days))])
    for name, found in (("In order", tests), ("With the days shuffled", shuffled)):
        alarms = found.index[found < LEVEL]
        first = f", the first on day {alarms[0]}" if len(alarms) else ""
        print(f"{name}: {len(alarms)} of {len(found)} windows have p < {LEVEL}{first}.")

    rows = pd.concat(days)
    error = (rows.co - np.asarray(rws.predict(state, rows).value)).groupby(rows.day).mean()
    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 4.5), layout="constrained")
    top.plot(error, ".", markersize=3)
    top.axhline(0, color="black", linewidth=0.5)
    top.axvspan(1, FIRST, color="0.9", zorder=0, label="calibration")
    top.set(ylabel="CO less the fit, mg/m³")
    bottom.semilogy(tests, label="in order")
    bottom.semilogy(shuffled, color="0.6", label="days shuffled")
    bottom.axhline(LEVEL, color="black", linewidth=0.5)
    bottom.set(xlabel="day, of those with enough readings", ylabel=f"p, last {WINDOW} days")
    top.legend(), bottom.legend()
    figure.savefig(arguments.out, dpi=100)
    print(f"Saved {arguments.out}")


if __name__ == "__main__":
    main()
