"""Two-stage least squares, as a linear map of the fit that has the instruments among its terms.

Let Ω be the Gram matrix of the endogenous columns d and the instruments z, with the other terms
taken out. Least squares on all the columns gives the coefficients b_d and b_z, and the two stages
give b_d + (ΠᵀΩ_zz·Π)⁻¹Ω_dz·b_z, where Π = Ω_zz⁻¹Ω_zd is the first stage. It runs on the host.
"""

from typing import Any, NamedTuple

import numpy as np

from ..backend.linalg import sandwich
from ..engine.sums import SampleSize
from .covariance import Clusters
from .estimate import Estimate

_IRRELEVANT = 1e-12
"""Instruments that explain under this share of some combination of d explain none."""


class Instruments(NamedTuple):
    """The places of the endogenous columns, and of the instruments, among the user's."""

    endogenous: tuple[int, ...]
    excluded: tuple[int, ...]


def two_stage(layout: Any, stats: Any, size: SampleSize, plain: Estimate) -> Estimate:
    """Returns the estimate of two-stage least squares, from the `plain` one."""
    to_user, fit = layout.functionals(stats, plain), plain.solution
    d, z = ([k for k in own if to_user[k].any()] for own in layout.instruments)
    if len(z) < len(d):
        raise ValueError(
            f"There are too few instruments: {len(z)} for {len(d)} endogenous column(s). One that "
            "is constant, or collinear with the other terms, does not count."
        )
    # Each column gets the unit in which its coefficient has the variance 1.
    rows = to_user[d + z]
    rows = rows / np.sqrt(np.diag(sandwich(rows, fit.inverse.matrix)))[:, None]
    gram, own, others = (
        np.linalg.inv(sandwich(rows, fit.inverse.matrix)),
        slice(len(d)),
        slice(len(d), None),
    )
    explained = gram[own, others] @ np.linalg.solve(gram[others, others], gram[others, own])
    if (np.linalg.eigvals(np.linalg.solve(gram[own, own], explained)).real < _IRRELEVANT).any():
        raise ValueError(
            "The instruments explain none of an endogenous column, so they are too few."
        )
    moves = np.vstack([np.linalg.solve(explained, gram[own, others]), -np.eye(len(z))])
    onto = np.eye(len(fit.value)) + fit.inverse.matrix @ rows.T @ gram @ moves @ rows[others]

    found, edf = plain.moved_to(onto @ fit.value, layout, stats), plain.edf - len(z)
    covariance = fit.covariance
    if layout.sums_give_a_sandwich and not stats.review.has_meat:
        sums, rows = found.sums_at_fit(stats), size.effective
        groups = np.count_nonzero(sums.group_information[:, 0, 0])
        spent = edf - (found.large.edf if found.large else 0)
        meat = (
            Clusters(()).inflation(int(groups), float(rows), float(spent))
            * sums.group_score.T
            @ sums.group_score
        )
        covariance = sandwich(fit.inverse.matrix, meat)
    inverse = fit.inverse._replace(matrix=sandwich(onto, fit.inverse.matrix))
    left = (gram[own, own] - explained).diagonal() / (size.effective - plain.edf + len(d))
    return found._replace(
        solution=found.solution._replace(covariance=sandwich(onto, covariance), inverse=inverse),
        edf=edf,
        edfs=plain.edfs - len(z) * (np.arange(len(onto)) == 0),
        first_stage=explained.diagonal() / len(z) / left,
    )
