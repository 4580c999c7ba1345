"""The paper's findings, in small."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import feed, slow

import rwsjax as rws


def sine(rng, n=12_000):
    x = rng.uniform(-3, 3, n)
    return {"x": x, "y": np.sin(2 * x) + 0.2 * rng.normal(size=n)}


@pytest.mark.slow
def test_the_default_kernel_matches_the_paper_at_any_batch_size_and_beats_averaging(rng):
    grid, errors = np.linspace(-3, 3, 201), []
    empty = rws.kernel(rws.equations.mean(), domain=(-3, 3), degree=0, points=201)
    for _ in range(12):
        data = sine(rng)
        fits = [rws.predict(feed(empty, data, size), grid).value for size in (150, 1000)]
        x, y = (data[name].reshape(-1, 100, 1) for name in "xy")
        weight = np.exp(-0.5 * ((x - grid) / 0.13) ** 2)  # near the best for 100 rows
        fits.append(np.mean((weight * y).sum(1) / weight.sum(1), 0))
        errors.append(np.trapezoid((np.array(fits) - np.sin(2 * grid)) ** 2, grid) / 6)
    small, large, averaged = np.mean(errors, 0)
    assert small < 1.25 * 2.28e-4
    assert_allclose(small, large, rtol=0.05)
    assert averaged > 5 * small


@pytest.mark.float64
def test_binned_beats_the_papers_full_data_estimator(rng):
    grid, empty = np.linspace(-2.999, 2.999, 128), rws.binned(rws.equations.mean())
    fits = [rws.predict(feed(empty, sine(rng), 1000), grid).value for _ in range(30)]
    assert np.mean((np.array(fits) - np.sin(2 * grid)) ** 2) < 1.5e-4


@pytest.mark.parametrize("batches", [10, slow(1000)])
@pytest.mark.float64
def test_standardised_errors_are_normal(batches):
    from paper.theorem2 import standardised_errors

    assert stats.kstest(standardised_errors(batches, 250, rows=10_000), "norm").pvalue > 0.001
