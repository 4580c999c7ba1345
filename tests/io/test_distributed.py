import os
import signal

import dask.dataframe as dd
import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import tables
from dask.distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from support import draw, feed, make, read, tally
from tables import LINEAR, distance

import rwsjax as rws


@pytest.fixture
def table(rng):
    data = draw(rng, "parametric", "mean", 5000)
    data["y"][7] = np.nan
    frame = pd.DataFrame(
        {"a": data["z"][:, 0], "b": data["z"][:, 1], "y": data["y"], "text": "unused"}
    )
    return data, dd.from_pandas(frame, npartitions=5)


@pytest.mark.float64
def test_the_local_scheduler_adds_to_what_the_state_holds(table):
    data, frame = table
    start = feed(make("parametric", "mean"), data, 1000)
    state, twice = rws.distributed.fit(start, frame, y="y", z=["a", "b"]), feed(start, data, 1000)
    assert_allclose(read(state, "parametric").value, read(twice, "parametric").value, rtol=1e-10)
    assert tally(state) == tally(twice)
    with pytest.raises(ValueError, match="z='c' is not a column"):
        rws.distributed.fit(start, frame, y="y", z=["a", "c"])


@pytest.mark.slow
def test_a_worker_lost_in_mid_run_changes_nothing(table, tmp_path):
    marker, empty = tmp_path / "killed", make("parametric", "mean")

    def deadly(partition):
        if partition.index[0] == 2000 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return partition

    frame = table[1]
    local = rws.distributed.fit(empty, frame, y="y", z=["a", "b"])
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        local_directory=tmp_path,
    )
    with cluster, Client(cluster):
        state = rws.distributed.fit(
            empty, frame.map_partitions(deadly, meta=frame), y="y", z=["a", "b"]
        )
        # Each partition has other levels.
        by_formula = rws.distributed.fit(rws.formula(LINEAR), dd.from_pandas(tables.frame(), 4))
    assert distance(by_formula, smf.ols(LINEAR, tables.frame()).fit()) < 1e-6
    assert marker.exists()
    jax.tree.map(lambda a, b: assert_array_equal(a, b, strict=True), state, local)
