"""Stream a Parquet file through pyarrow, with a checkpoint: the median time in the air."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq
from flights import flights_csv

import rwsjax as rws

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "flights.parquet"
    flights = pd.read_csv(flights_csv(), usecols=["distance", "air_time"])
    flights[flights.distance < 2600].to_parquet(path)

    def source() -> Iterator[rws.Batch]:
        with pq.ParquetFile(path) as file:
            for part in file.iter_batches(16_000):
                yield rws.Batch(x=part["distance"], y=part["air_time"])

    state = rws.spline(rws.equations.quantile(0.5), domain=(0, 2600), knots=8)
    # The file is in date order and the winds change with the seasons, so one pass is not enough.
    for attempt in range(3):
        start = rws.rewind(state) if attempt else state
        state = rws.stream(start, source(), checkpoint=Path(folder) / f"pass-{attempt}.rws")
        distance = rws.diagnostics(state).approximation
        print(f"Pass {attempt + 1}: about {distance:.2f} standard errors from the full-data fit")
        if distance < 0.3:
            break
print(rws.summary(state))
