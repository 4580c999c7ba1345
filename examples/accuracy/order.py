"""How far the order of a drifting stream moves a logistic model from the full-data fit."""

import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import statsmodels.api as sm

import rwsjax as rws

sys.path.insert(0, str(Path(__file__).parents[1]))
from flights import flights_csv

jax.config.update("jax_enable_x64", True)
flights = (
    pd.read_csv(flights_csv())
    .dropna(subset="arr_delay")
    .sort_values(["month", "day"], kind="stable")
)
z = np.c_[flights.hour, flights.distance, flights.origin == "JFK", flights.origin == "LGA"]
y = (flights.arr_delay > 15).to_numpy()
full = sm.GLM(y, sm.add_constant(z), sm.families.Binomial()).fit(cov_type="HC0")
empty = rws.parametric(rws.equations.binomial(), features=4)
for name, order in (
    ("shuffled", np.random.default_rng(7).permutation(len(y))),
    ("by date", np.arange(len(y))),
):
    fit = rws.coefficients(rws.replay(empty, rws.batches(z=z[order], y=y[order], size=1000)))
    distance = np.abs((fit.value - full.params) / full.bse).max()
    print(f"{len(y):,} flights, {name}: at most {distance:.2f} standard errors")
