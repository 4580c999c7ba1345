"""A stream for `test_checkpoint` to kill. It imports little, so that it starts quickly."""

import os
import time

import numpy as np

import rwsjax as rws


def run(path, signal=None):
    """With a pipe to signal on, save after every batch, and dawdle in the middle of each save."""

    def slow_sync(descriptor, sync=os.fsync):
        signal.send("saving")
        time.sleep(0.01)
        sync(descriptor)

    if signal is not None:
        os.fsync = slow_sync
    rng = np.random.default_rng(0)
    source = (rws.Batch(y=rng.poisson(3, rng.integers(1, 100))) for _ in range(400))
    empty = rws.parametric(rws.equations.poisson(), warmup=100, keep=200)
    rws.stream(empty, source, checkpoint=path, every=9 if signal is None else 0)
