"""The kept rows' table."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rwsjax.engine.sample import Sample
from rwsjax.rows.rows import Rows


@pytest.mark.parametrize("mean_chance", [0.0, 0.1, 0.45])
@pytest.mark.float64
def test_the_same_rows_stay_however_they_are_split(rng, mean_chance):
    """200 rows are more than the table holds, and at the highest chance they overflow it."""
    live = 1.0 * (rng.random(200) < 0.9)
    rows = Rows(y=np.arange(200.0), x=None, z=None, offset=None, weight=live, share=live)
    position = np.arange(400, dtype=np.int32).reshape(200, 2)
    chance = live * 2 * mean_chance * rng.random(200)
    offer, empty = jax.jit(Sample.offer), jax.tree.map(jnp.asarray, Sample.none(50, 1))
    at_once, in_parts = offer(empty, rows, position, chance), empty
    for own in np.split(np.arange(200), 5):
        in_parts = offer(
            in_parts, *jax.tree.map(lambda a, own=own: a[own], (rows, position, chance))
        )
    jax.tree.map(assert_array_equal, at_once, in_parts)
    assert abs(at_once.filled - min(chance.sum(), 50)) < 1
    copies, *_, y = np.asarray(at_once.table[: at_once.filled]).T
    assert_array_equal(copies, 1 / chance[y.astype(int)])
