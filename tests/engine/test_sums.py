"""Each kind of sums moves, scales and adds as the rows' own sums would."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from rwsjax.engine.renewal import renewable_rule
from rwsjax.engine.sums import RegressionSums, Running, Sums
from rwsjax.local.cell_sums import CellSums

RNG = np.random.default_rng(0)
X, Y, W = RNG.normal(size=(50, 3)), RNG.normal(size=50), RNG.uniform(0.5, 2, 50)


def least_squares(centre, weight=W, rows=slice(None)):
    x, w, residual = X[rows], weight[rows], (Y - X @ centre)[rows]
    return RegressionSums(
        least_squares=True,
        score=x.T @ (w * residual),
        information=x.T @ (w[:, None] * x),
        meat=x.T @ ((w * residual)[:, None] ** 2 * x),
        residual_squares=np.array([w @ residual**2]),
    )


def one_cell(centre):
    residual = Y - centre
    return CellSums(
        score=np.array([[W @ residual]]),
        information=np.array([[[W.sum()]]]),
        meat=np.array([[[W**2 @ residual**2]]]),
        cross=np.array([W**2 @ residual]),
        square=np.array([W @ W]),
    )


@pytest.mark.float64
class Algebra(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_least_squares_move_exactly(self):
        centre, step = np.array([0.1, 0.2, 0.3]), np.array([1.0, -2.0, 0.5])
        moved, there = (
            self.variant(Sums.move)(least_squares(centre), step),
            least_squares(centre + step),
        )
        assert_allclose(moved.score, there.score)
        assert_allclose(moved.residual_squares, there.residual_squares)

    @chex.variants(with_jit=True, without_jit=True)
    def test_a_cells_meat_follows_its_centre(self):
        moved = self.variant(Sums.move)(one_cell(0.3), np.array([[1.2]]))
        chex.assert_trees_all_close(moved, one_cell(1.5), rtol=1e-12)

    @chex.variants(with_jit=True, without_jit=True)
    def test_scaling_is_a_change_of_weights(self):
        scaled = self.variant(Sums.scale)(least_squares(np.ones(3)), 0.3)
        chex.assert_trees_all_close(scaled, least_squares(np.ones(3), 0.3 * W), rtol=1e-12)

    @chex.variants(with_jit=True, without_jit=True)
    def test_the_rule_is_zero_at_the_fit_of_all_the_rows(self):
        root = np.linalg.lstsq(X * W[:, None] ** 0.5, Y * W**0.5)[0]
        past, new = (
            least_squares(np.ones(3), rows=slice(30)),
            least_squares(root, rows=slice(30, 50)),
        )
        value, slope, _ = self.variant(renewable_rule)(past, new, root - 1)
        assert_allclose(value, 0, atol=1e-11)
        assert_allclose(slope, least_squares(root).information)


def test_sums_of_other_shapes_do_not_broadcast():
    sums = least_squares(np.ones(3))
    with pytest.raises(AssertionError, match="different shapes"):
        sums + sums.only(score=np.ones(1))


@pytest.mark.float64
def test_compensation_keeps_what_float32_would_round_away():
    with jax.enable_x64(False):
        running = Running.of(Sums(score=jnp.full(1, 2.0**25), meat=jnp.ones((1, 1))))
        for _ in range(8):
            running = running.add(running.total.only(score=jnp.ones(1)))
    assert running.total.score[0] == 2**25 + 8 and running.total.meat == 1
