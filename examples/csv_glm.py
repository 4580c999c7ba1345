"""A logistic model with a categorical column, from a CSV read in chunks."""

import pandas as pd
from flights import flights_csv
from formulaic import ModelSpec

import rwsjax as rws

# Naming the levels gives every chunk the same columns, even one that lacks a level.
SPEC = ModelSpec.from_spec(
    "C(origin, levels=['EWR', 'JFK', 'LGA']) + hour + I(distance / 1000)", na_action="ignore"
)

state = rws.parametric(rws.equations.binomial(), features=4)
columns = ["origin", "hour", "distance", "dep_delay"]
for chunk in pd.read_csv(flights_csv(), usecols=columns, chunksize=16_000):
    z = SPEC.get_model_matrix(chunk).drop(columns="Intercept")
    late = (chunk.dep_delay > 15).where(chunk.dep_delay.notna())
    state = rws.update(state, rws.Batch(z=z, y=late))
print(rws.summary(state, names=["JFK", "LGA", "hour", "1000 miles"]))
