"""Stream a Parquet file through pyarrow, with a checkpoint: the median time in the air."""

import tempfile
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq
from flights import flights_csv

import rwsjax as rws

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "flights.parquet"
    flights = pd.read_csv(flights_csv(), usecols=["distance", "air_time"])
    flights[flights.distance < 2600].to_parquet(path)

    state = rws.spline(rws.equations.quantile(0.5), domain=(0, 2600), knots=8)
    with pq.ParquetFile(path) as file:
        source = (
            rws.Batch(x=part["distance"], y=part["air_time"]) for part in file.iter_batches(16_000)
        )
        state = rws.stream(state, source, checkpoint=Path(folder) / "air_time.rws")
print(rws.summary(state))
