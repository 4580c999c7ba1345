"""The sums of a last pass at the estimate, from which a `Review` is made. It runs on the host."""

import operator
from functools import partial, reduce
from typing import Any

import jax
import numpy as np

from ..backend.floats import ratio
from ..engine.layout import Statistics
from ..engine.sums import SampleSize
from ..equations.base import row_terms, with_offset
from ..rows.rows import Rows
from .covariance import (
    BesideRandomEffects,
    Clusters,
    Scores,
    at_keys,
    units_of_each,
    without_scores,
)
from .estimate import Estimate
from .penalised_fit import are_random, within_one_cluster
from .penalties import Penalties
from .terms import Terms

_NUMBERS = 2**22
"""The scores are summed in tables of at most about this many numbers."""

_SHORT_HASH = 1021
"""A cluster's hash is cut to less than this, so that the sums of its squares are exact."""


def pearson(layout: Terms, stats: Statistics, rows: Rows) -> Any:
    """Returns Σw(y − μ)²/V(μ) at the centre."""
    theta, family = with_offset(layout.evaluate(stats, rows)[1], rows), layout.equation
    mean, variance = family.moments(theta.T, 1.0)  # type: ignore[attr-defined]
    return rows.weight @ rows.only((rows.y - mean) ** 2 / variance)


class Sandwich:
    """The meat of a layout's `Covariance`, at an estimate.

    Its degrees of freedom are counted as fixest counts them. Rows that a fixed effect fits exactly
    or sets aside are left out, and so are the levels of a term that lies within the clusters.
    """

    def __init__(
        self, layout: Terms, stats: Any, size: SampleSize, estimate: Estimate, means: Any = None
    ) -> None:
        """`means` is what the layout's `scores_of` needs, if it has no large term."""
        large, self._layout = estimate.large, layout
        self._stats = stats.centred_at(estimate.solution.value, large and large.value)
        self._means, self._left_out = large.means if large else means, None
        self._edf, self._covariance = float(estimate.edf), layout.covariance
        self._estimate, self._mean_weight = estimate, size.mean_weight
        if layout.large and not layout.large.random:
            self._left_out = stats.effects.singletons()[0] | ~large.known
        if layout.large:
            self._edf = self._edf - large.edf
        if layout.eliminates_random_effects and layout.covariance.marks and not self._by_level:
            effects = large or stats.tables.fit
            self._covariance = BesideRandomEffects(layout.covariance, float(effects.edf))
        for place in layout.fixed_places:
            self._edf = self._edf - estimate.edfs[place].sum()

    @property
    def _by_level(self) -> bool:
        """Whether the one way of clusters holds the first large term's levels whole, so that the
        scores can be summed by level, which needs no sort."""
        large = self._layout.large
        return bool(
            large and large.clustered and large.nested and not self._layout.covariance.needs_a_pass
        )

    def add_up(self, rows: Rows) -> Any:
        """Returns the sums of some rows."""
        size = max(_NUMBERS // len(self._stats.centre) // 2, 1) * 2  # No pair of trials is parted.
        firsts = range(0, len(rows), size)
        pieces = [rows.section(first, min(size, len(rows) - first)) for first in firsts]
        return reduce(partial(jax.tree.map, operator.add), map(self._add_piece, pieces))

    def _add_piece(self, rows: Rows) -> Any:
        layout, stats = self._layout, self._stats
        design, each = layout.scores_of(stats, self._means, rows)
        if layout.large and self._left_out is not None and self._left_out.any():
            rows = rows.keep(~layout.large.of_rows(self._left_out, rows))
        each = rows.weight[:, None] * each
        marks = rows.place[:, len(layout.columns.axes) :] if layout.covariance.marks else None
        scores = Scores(design, each, layout.nuisance, rows, marks)
        if layout.eliminates_random_effects and marks is not None:
            scores = self._with_marginal(scores)
        if layout.large and self._by_level:
            term = layout.large.parts[0][0]
            each = each if scores.marginal is None else scores.marginal
            sums = scores._replace(each=each).by_group(term.codes(rows), term.room)
        else:
            sums = self._covariance.add_up(scores)
        counted = rows.live * np.asarray(rows.multiplicity, float)  # A faded row counts as 1.
        return sums, counted.sum(), [self._tally(a, n, rows, counted) for a, n in layout.fixed_axes]

    def _with_marginal(self, scores: Scores) -> Scores:
        layout, stats, rows = self._layout, self._stats, scores.rows
        effects, groups = layout.random_effects_of(stats, rows)
        slope = row_terms(layout.equation, layout.evaluate(stats, rows)[1], rows, 1.0)[1].ravel()
        marginal = scores.each + rows.only(rows.weight * slope * effects)[:, None]
        return scores._replace(marginal=marginal, groups=groups)

    def _ways(self, axis: int) -> range:
        """Returns the ways of clusters within which it is not known whether a term lies."""
        large = self._layout.large
        known = large and large.axis == axis and large.clustered and large.nested
        clustered = isinstance(self._layout.covariance, Clusters) and not known
        return range(len(self._covariance.marks) * clustered)

    def _tally(self, axis: int, room: int, rows: Rows, counted: Any) -> Any:
        """Returns each level's rows and its Σh for each way, and Σh² over all the rows, where h
        tells a row's cluster. If a term lies within the clusters, h does not vary within levels."""
        if not self._ways(axis) and axis in self._large_axes:
            return None
        codes, first = rows.place[:, axis].astype(np.intp), len(self._layout.columns.axes)
        each = [
            rows.place[:, first + way].astype(np.int32) % _SHORT_HASH for way in self._ways(axis)
        ]
        sums = [np.bincount(codes.clip(0, room - 1), counted * h, room) for h in (1, *each)]
        return sums, [counted @ h**2 for h in each]

    @property
    def _large_axes(self) -> dict[int, slice]:
        large = self._layout.large
        return {term.axis: own for term, own in large.parts} if large else {}

    def findings(self, found: Any) -> dict[str, Any]:
        """Returns the fields of a `Review`, from the sums of all the rows."""
        (sums, rows, tallies), layout, covariance = found, self._layout, self._covariance
        if layout.large and self._by_level:
            sums = [at_keys(sums, np.asarray(layout.large.parts[0][0].clusters, np.int64))]
        edf = self._edf + bool(tallies)
        of_effects = 0
        if isinstance(layout.covariance, Clusters) and layout.columns.random_penalties:
            inside, of_effects = self._leave_effects_in_residuals(sums)
            edf = edf - self._estimate.edfs @ inside
        meat, units = covariance.meat(sums)
        for (axis, _), tally in zip(layout.fixed_axes, tallies, strict=True):
            edf += self._levels_that_count(axis, tally) - 1
        inflation = 1.0
        if layout.inflates and (covariance.marks or layout.large):
            inflation = abs(covariance.inflation(units, rows, edf))
        return {"meat": inflation * meat + of_effects, "units": units, "inflation": inflation}

    def _leave_effects_in_residuals(self, sums: Any) -> tuple[Any, Any]:
        """Takes the scores of the effects that are `within_one_cluster` out of the first way's
        tables, and marks those. If the state's own sums cannot tell them, it also returns what
        puts their own errors in the place of their prior, as a part of the meat."""
        layout, estimate, own = self._layout, self._estimate, self._stats.sums
        ways = [sums]
        if isinstance(self._covariance, BesideRandomEffects):
            ways = [sums[0], sums[1][0], sums[2][0]]
        roughness = Penalties(layout, layout.columns, layout.penalties).roughness
        inside, gain = within_one_cluster(layout.columns, roughness, own), 0
        if own.group_information is None or (layout.large and not layout.large.nested):
            inside = are_random(layout.columns, roughness) & (units_of_each(ways[0][0]) == 1)
            strengths = estimate.penalty.ravel() * self._mean_weight
            prior = (strengths @ roughness)[inside]
            phi = ((strengths * estimate.variance.ravel()) @ roughness)[inside]
            unit = np.eye(len(inside))[:, inside]
            pulls = estimate.information(self._stats)[:, inside] + unit * prior
            scaled = pulls * np.sqrt(phi)
            gain = scaled @ np.linalg.solve(pulls[inside], scaled.T) - (unit * prior * phi) @ unit.T
        for tables in ways:
            tables[0] = without_scores(tables[0], inside)
        return inside, gain

    def _levels_that_count(self, axis: int, tally: Any) -> Any:
        if tally is None:
            nested = isinstance(self._layout.covariance, Clusters)
            return 1 if nested else np.count_nonzero(~self._left_out[self._large_axes[axis]])  # type: ignore[index]
        (rows, *sums), squares = tally
        between = [ratio(own**2, rows).sum() for own in sums]
        return 1 if np.isclose(between, squares, rtol=1e-11).any() else np.count_nonzero(rows)
