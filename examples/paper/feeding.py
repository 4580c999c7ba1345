"""Streams cut to a few fixed shapes, so that all the tables share a few compilations."""

from collections.abc import Iterator

import numpy as np

import rwsjax as rws


def segments(x: np.ndarray, y: np.ndarray, size: int) -> Iterator[rws.Batch]:
    """Runs of batches of `size` rows, padded with weight 0. Rows are on the last axis."""
    n, lead = x.shape[-1], x.shape[:-1]
    length, width = (4, 1000) if size > 100 else (40 if n < 100_000 else 500, 100)
    for first in range(0, n, length * size):
        part = [a[..., first : first + length * size].reshape(*lead, -1, size) for a in (x, y)]
        pad = [(0, 0)] * len(lead) + [(0, length - part[0].shape[-2]), (0, width - size)]
        xs, ys, weight = (np.pad(a, pad) for a in (*part, np.ones_like(part[0])))
        yield rws.Batch(x=xs, y=ys, weight=weight)


def self_tuned(
    state: rws.State, x: np.ndarray, y: np.ndarray, stops: list[int]
) -> Iterator[rws.State]:
    """The state after each number of rows in `stops`, in batches of 1,000 and later 10,000."""
    seen = 0
    for stop in stops:
        while seen < stop:
            last = min(stop, seen + (1000 if seen < 20_000 else 10_000))
            state, seen = rws.update(state, rws.Batch(x=x[seen:last], y=y[seen:last])), last
        yield state
