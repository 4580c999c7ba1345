import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from rwsjax.backend.xla import reductions


@pytest.mark.parametrize("length", [1, 4, 20, 33, 2048, 2049])
@pytest.mark.float64
def test_reductions_agree_with_numpy_at_every_length(rng, length):
    values = rng.normal(size=(length, 3))
    column, mask = values[:, 0], rng.random(length) < 0.7

    @jax.jit
    def reduce(values, column, mask):
        return (
            reductions.total(values, 0),
            reductions.weigh(column, values),
            reductions.count(mask),
            reductions.largest(values.T),
            reductions.largest(column.at[length // 2].set(jnp.nan)),
            (reductions.every(mask), reductions.every(mask | True)),
            reductions.extremes(column, mask),
            (reductions.all_finite(values), reductions.all_finite((values, column / 0))),
        )

    expected = (
        values.sum(0),
        column @ values,
        [mask.sum()],
        values.max(0),
        np.nan,
        (mask.all(), True),
        (column[mask].min(initial=np.inf), column[mask].max(initial=-np.inf)),
        (True, False),
    )
    for found, wanted in zip(reduce(values, column, mask), expected, strict=True):
        assert_allclose(np.asarray(found, float), wanted, atol=1e-11)
