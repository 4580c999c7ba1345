"""Learn the chance of a late departure by time of day, from a year of flights, a day at a time."""

import argparse
from collections.abc import Iterator

import matplotlib.pyplot as plt
import pandas as pd
from flights import flights_csv

import rwsjax as rws


def days() -> Iterator[rws.Batch]:
    flights = pd.read_csv(flights_csv(), usecols=["month", "day", "hour", "minute", "dep_delay"])
    for _, day in flights.groupby(["month", "day"]):
        # A cancelled flight has no delay, and is counted as missing.
        late = (day.dep_delay > 15).where(day.dep_delay.notna())
        yield rws.Batch(x=day.hour + day.minute / 60, y=late)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="demo.png", help="where to save the plot")
    out = parser.parse_args().out

    # Departures bunch at a few times, each with its own airlines, and "auto" would trace them all.
    state = rws.binned(rws.equations.binomial(), bandwidth=rws.bandwidths.power(5.0))
    figure, axes = plt.subplots(1, 3, figsize=(10.5, 3.3), sharey=True, layout="constrained")
    panels = dict(zip((1, 14, 365), axes, strict=True))
    for day, batch in enumerate(days(), 1):
        state = rws.update(state, batch)
        if day in panels:
            title = f"day {day}: {rws.diagnostics(state).rows:,} flights"
            print(title)
            rws.plot(state, ax=panels[day]).set(title=title, xlabel="scheduled hour", ylabel="")
    axes[0].set(ylabel="chance of leaving over 15 min late", ylim=(0, 0.55))
    figure.savefig(out, dpi=100)
    print(f"\n{rws.summary(state)}\n\nSaved {out}")


if __name__ == "__main__":
    main()
