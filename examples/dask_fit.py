"""Fit a Dask DataFrame on two worker processes."""

import dask.dataframe as dd
import pandas as pd
from dask.distributed import Client, LocalCluster
from flights import flights_csv

import rwsjax as rws

if __name__ == "__main__":
    flights = pd.read_csv(flights_csv(), usecols=["arr_delay", "dep_delay", "origin"])
    frame = dd.from_pandas(flights, npartitions=8)
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster):
        state = rws.distributed.fit(rws.formula("arr_delay ~ dep_delay + origin"), frame)
    print(rws.summary(state))
