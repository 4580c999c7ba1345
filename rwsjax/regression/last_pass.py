"""The sums of a last pass at the estimate, from which a `Review` is made. It runs on the host."""

from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array

from ..engine.design import sum_vectors
from ..engine.layout import Statistics
from ..equations.base import row_terms, with_offset
from ..rows.rows import Rows
from .terms import Terms

_NUMBERS = 2**22
"""The clusters' scores are summed in tables of at most about this many numbers."""


def pearson(layout: Terms, stats: Statistics, rows: Rows) -> Any:
    """Returns Σw(y − μ)²/V(μ) at the centre."""
    theta, family = with_offset(layout.evaluate(stats, rows)[1], rows), layout.equation
    mean, variance = family.moments(theta.T, 1.0)  # type: ignore[attr-defined]
    return rows.weight @ rows.only((rows.y - mean) ** 2 / variance)


def _scores(layout: Terms, stats: Statistics, rows: Rows) -> Any:
    theta, width, _ = layout.theta(stats, rows)
    return rows.weight[:, None] * row_terms(layout.equation, theta, rows, width)[0]


def cluster_scores(layout: Terms, stats: Statistics, hashes: int, rows: Rows) -> csc_array:
    """Returns each cluster's score at the centre, in the row of its hash, which is below `hashes`.
    A cluster has few of a factor's levels, so the table is sparse."""
    entries = []
    for piece in rows.pieces(max(_NUMBERS // len(stats.centre), 1)):
        own = np.where(piece.live, layout.cluster_of(piece), 0).astype(np.int32)
        distinct, group = np.unique(own, return_inverse=True)
        given = (
            _scores(layout, stats, piece),
            layout.nuisance,
            group.astype(np.int32),
            len(distinct),
        )
        table = sum_vectors(layout.design(stats.whitening, piece), *given)  # type: ignore[arg-type]
        cluster, column = np.nonzero(table)
        entries.append((table[cluster, column], distinct[cluster], column))
    values, *place = map(np.concatenate, zip(*entries, strict=True))
    return csc_array((values, tuple(place)), shape=(hashes, len(stats.centre)))


def cluster_meat(scores: csc_array) -> tuple[np.ndarray, int]:
    """Returns Σssᵀ over the rows s of `cluster_scores`, and the number of clusters."""
    distinct, index = np.unique(scores.indices, return_inverse=True)
    table = csr_array((scores.data, index, scores.indptr), shape=(scores.shape[1], len(distinct)))
    return (table @ table.T).toarray(), len(distinct)


def trial_meat(layout: Terms, stats: Statistics, rows: Rows) -> tuple[Any, int]:
    """Returns Σssᵀ over the scores s of rows of counted trials, and their number. Each has become
    two adjacent rows, of its successes and its failures."""
    score, weight = (a.reshape(-1, 2) for a in (_scores(layout, stats, rows), rows.weight))
    whole = weight.sum(1, keepdims=True)
    each = score.sum(1, keepdims=True) ** 2 * weight / np.where(whole > 0, whole, 1)
    meat = layout.design(stats.whitening, rows).gram(each.reshape(-1, 1))[0, 0]
    return meat, int(np.count_nonzero(whole))
