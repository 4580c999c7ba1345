"""Learn the chance of a late departure from a year of flights, a day at a time."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from flights import load_flights
from tqdm import tqdm

import rwsjax as rws

FORMULA = "late ~ s(hour) + origin"
SHOWN_DAYS = (7, 60, 365)


def draw(axes: plt.Axes, state: rws.State) -> None:
    hours = np.linspace(5.5, 23, 100)
    for origin, style in {"EWR": "-", "JFK": "-", "LGA": "--"}.items():
        chance = rws.predict(state, {"hour": hours, "origin": origin})
        axes.plot(hours, chance.value, style, label=origin)
        axes.fill_between(hours, chance.lower, chance.upper, alpha=0.2, linewidth=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="demo.png", help="where to save the plot")
    out = parser.parse_args().out

    # A day's flights share its weather. A cancelled flight is counted as missing.
    state = rws.formula(FORMULA, rws.equations.binomial(), cluster="date")
    figure, axes = plt.subplots(1, 3, figsize=(10.5, 3.3), sharey=True, layout="constrained")
    panels = dict(zip(SHOWN_DAYS, axes, strict=True))
    for day, flights in tqdm(load_flights().groupby("day"), unit="day", disable=None):
        state = rws.update(state, flights)
        if day in panels:
            draw(panels[day], state)
            title = f"day {day}: {rws.diagnostics(state).rows:,} flights"
            panels[day].set(title=title, xlabel="scheduled hour")
    axes[0].set(ylabel="chance of leaving over 15 min late", ylim=(0, 0.55))
    axes[0].legend(frameon=False)
    figure.savefig(out, dpi=100)
    print(f"{rws.summary(state)}\n\nSaved {out}")


if __name__ == "__main__":
    main()
