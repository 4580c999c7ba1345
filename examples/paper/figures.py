"""Figures 1 to 4 of the paper, on the air-quality stream."""

import argparse
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import softmax

import rwsjax as rws

sys.path.insert(0, str(Path(__file__).parents[1]))
from air_quality_data import DOMAIN, paper_stream

MEAN, FROZEN_AT = rws.equations.mean(), 250


def nadaraya_watson(x: np.ndarray, y: np.ndarray, rows: int, at: np.ndarray) -> np.ndarray:
    """A refit on the first rows, with its bandwidth cross-validated on them."""
    batch = rws.Batch(x=x, y=y, weight=np.arange(len(x)) < rows)
    h = float(rws.bandwidths.cross_validate(MEAN, batch, degree=0))
    return softmax(-0.5 * ((x[:rows] - at[:, None]) / h) ** 2, axis=1) @ y[:rows]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="a CSV copy of UCI's Air Quality data")
    parser.add_argument("--out", default="paper_figures.png")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    days = paper_stream(arguments.path)
    x, y = (np.concatenate([getattr(day, name) for day in days]) for name in "xy")
    seen = np.cumsum([len(day.y) for day in days])

    state, errors, unknown = (
        rws.update(rws.kernel(MEAN, domain=DOMAIN, degree=0, warmup=0), days[0]),
        [],
        0,
    )
    for k, day in enumerate(days[1:]):
        online = np.asarray(rws.predict(state, day.x).value)
        refit, frozen = (nadaraya_watson(x, y, seen[j], day.x) for j in (k, min(k, FROZEN_AT - 1)))
        known = ~np.isnan(online)
        errors.append([np.abs(fit - day.y)[known].mean() for fit in (online, refit, frozen)])
        state, unknown = rws.update(state, day), unknown + np.sum(~known)
    online, refit, frozen = np.transpose(errors)
    number, grid = np.arange(2, len(days) + 1), np.linspace(x.min(), x.max(), 300)
    late = number > FROZEN_AT

    figure, axes = plt.subplots(2, 2, figsize=(11, 7.5), layout="constrained")
    curves, daily, to_refit, to_frozen = axes.ravel()
    curves.scatter(x, y, s=2, color="0.8")
    curves.plot(grid, rws.predict(state, grid).value, label="RWS")
    curves.plot(grid, nadaraya_watson(x, y, len(x), grid), "--", label="full data")
    curves.set(title="1. The curves", xlabel="sensor, PT08.S1(CO)", ylabel="CO, mg/m³")
    daily.plot(number, online, linewidth=1, label="RWS")
    daily.plot(number, refit, "--", linewidth=1, label="full refit")
    daily.set(title="2. Next-day mean absolute error", xlabel="day", ylabel="mg/m³")
    to_refit.plot(number, online / refit, linewidth=1)
    to_refit.set(title="3. RWS's error ÷ a full refit's", xlabel="day")
    to_frozen.plot(number[late], (online / frozen)[late], linewidth=1)
    to_frozen.set(title=f"4. RWS's error ÷ that of a fit frozen on day {FROZEN_AT}", xlabel="day")
    for ax in (curves, daily):
        ax.legend()
    for ax in (to_refit, to_frozen):
        ax.axhline(1, color="0.6", linewidth=0.8)
    figure.savefig(arguments.out, dpi=90)
    print(f"Mean daily error: RWS {online.mean():.3f}, full refit {refit.mean():.3f}")
    print(f"After day {FROZEN_AT}: RWS {online[late].mean():.3f}, frozen {frozen[late].mean():.3f}")
    print(f"{unknown} rows were too far from all earlier ones to predict. Saved {arguments.out}")


if __name__ == "__main__":
    main()
