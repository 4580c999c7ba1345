"""Laplace's estimate for counts and 0/1 rows with correlated slopes. It runs on the host.

It minimises the deviance at the effects' modes, plus their penalty and Σ log|I + ΛᵀAΛ|, over β and
Λ. Each value takes a few passes to find the modes, and its gradient one more.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..backend.arrays import xp
from ..backend.host import segment_sum
from ..backend.linalg import held_fixed, invert
from ..backend.trees import replace
from ..engine.blocks import Parts
from ..engine.keyed import Whole
from ..engine.sums import SampleSize
from ..equations.base import row_terms, with_offset
from ..equations.family import fitted_goodness
from ..rows.rows import Rows
from .slopes import Effects, Slopes
from .spreads import Shrunk, on_the_boundary, root_of, through_effects, times, whitening_of

_MOST_STEPS, _STILL = 50, 1e-5
"""The modes are found when a step moves no group's θ by the second number."""

_NEAR = 2e-3
"""The search ends within about this many standard errors."""

_NUDGE, _LEAST_CURVATURE = 0.05, 0.1
"""Second derivatives are taken over the first number of standard errors. In those units, the
criterion counts as bending by at least the second."""


class _Sums(NamedTuple):
    """The rows' deviance, and each group's ΣUz and ΣJzzᵀ."""

    loss: Any
    score: Any
    own: Any


def _by_group(layout: Slopes, stats: Any, rows: Rows, values: Any) -> Any:
    keys, place = layout.groups_of(rows)
    return segment_sum(
        values, stats.tables.places(keys[:, 1])[place].clip(0), len(stats.tables.fit.value)
    )


def _at_effects(layout: Slopes, stats: Any, rows: Rows) -> _Sums:
    theta, z = layout.evaluate(stats, rows)[1], layout.z_of(rows)
    score, slope = (
        rows.weight[:, None] * a.reshape(-1, 1)
        for a in row_terms(layout.equation, theta, rows, 1.0)
    )
    loss = fitted_goodness(layout.equation, theta, rows)["loss"]  # type: ignore[arg-type]
    return _Sums(
        loss,
        *(
            _by_group(layout, stats, rows, a)
            for a in (score * z, (slope * z)[:, :, None] * z[:, None])
        ),
    )


def _gradients(layout: Slopes, stats: Any, kernel: Any, rows: Rows) -> Any:
    """Returns β's score; the gradient of Σlog|I + ΛᵀAΛ| in β and in each group's effects; and each
    group's border."""
    (design, theta, _), z = layout.evaluate(stats, rows), layout.z_of(rows)
    score, slope = (
        rows.weight * own.ravel() for own in row_terms(layout.equation, theta, rows, 1.0)
    )
    growth = layout.equation.information_growth(with_offset(theta, rows)[:, 0])[0]
    each = slope * growth * np.einsum("ij,ij->i", z, times(layout.at_rows(stats, kernel, rows), z))
    keys, place = layout.groups_of(rows)
    places = stats.tables.places(keys[:, 1])[place].clip(0).astype(np.int32)
    border = design.cross_product(z * slope[:, None], places, len(kernel)).mT
    return (
        *design.cross_product(xp.stack([score, each], 1))[0].T,
        _by_group(layout, stats, rows, z * each[:, None]),
        border,
    )


class _Problem:
    """Laplace's criterion. It starts each search for the modes from the last."""

    def __init__(
        self, layout: Slopes, stats: Any, size: SampleSize, add_up: Callable[[Any], Any]
    ) -> None:
        self.layout, self.stats, self.add_up = layout, stats, add_up
        self.penalty, self.phi = layout.penalty_matrix(stats, size), layout.phi(stats.sums, size)
        self.effects = stats.tables.fit.value

    def at(self, centre: Any) -> Any:
        return replace(
            self.stats, centre=centre, tables=replace(self.stats.tables, fit=Effects(self.effects))
        )

    def _modes(self, centre: Any, root: Any) -> tuple[_Sums, Shrunk]:
        for _ in range(_MOST_STEPS):
            sums = self.add_up(partial(_at_effects, self.layout, self.at(centre)))
            parts = Parts(sums.own, sums.own[..., :0], sums.score + times(sums.own, self.effects))
            shrunk = Shrunk.at(parts, root)
            step = shrunk.effects - self.effects
            moves = np.sqrt(
                np.abs((times(sums.own, step) * step).sum(1)) / sums.own[:, 0, 0].clip(1e-300)
            )
            if not moves.max() > _STILL:
                break
            self.effects = self.effects + step / np.maximum(moves, 1)[:, None]
        return sums, shrunk

    def __call__(self, centre: Any, root: Any) -> tuple[float, Any, Any, Any]:
        """Returns the criterion, its gradients in β and in Λ, and the tilt of β's score."""
        before, (sums, shrunk) = self.effects, self._modes(centre, root)
        # At a mode the score is Ψ⁻¹b.
        loss = sums.loss + np.vdot(self.effects, sums.score) + centre @ self.penalty @ centre
        if not np.isfinite(loss):
            self.effects = before
            return np.inf, 0 * centre, 0 * root, 0 * centre
        score, direct, through, border = self.add_up(
            partial(_gradients, self.layout, self.at(centre), shrunk.kernel)
        )
        shift = times(shrunk.kernel, through)
        tilt = -self.phi * (direct - np.tensordot(shift, border, 2)) / 2
        drift = (through - times(sums.own, shift)).T @ sums.score
        parts = Parts(sums.own, None, None)
        spread = (
            through_effects(parts, shrunk)
            - sums.score.T @ sums.score / self.phi
            + (drift + drift.T) / 2
        )
        by_centre = -2 * (score + tilt - self.penalty @ centre) / self.phi
        return loss / self.phi + shrunk.log_determinant, by_centre, 2 * spread @ root, tilt


def solve(
    layout: Slopes, stats: Any, size: SampleSize, add_up: Callable[[Any], Any]
) -> tuple[Any, bool]:
    """Returns the statistics of all the rows about Laplace's estimate, and whether that was found.
    The other terms' penalties are chosen from the sums, before and after a first search."""
    read, converged = layout.for_reading(stats, size), False
    for _ in range(1 + layout.chooses):
        read, step, _ = layout.newton_step(read, size, roughly=False)
        here, root, tilt, from_spreads, converged = _search(
            layout, layout.effects_at(read, read.centre + step), size, add_up
        )
        sums, table = add_up(partial(_all_sums, layout, here, size))
        tables = replace(
            stats.tables, table=table.sums.settled, spread=root @ root.T * size.mean_weight
        )
        stats = replace(stats.without_rows(), centre=here.centre, tuning=here.tuning).add(sums)
        found = {"current": np.True_, "dispersion": np.asarray(layout.phi(stats.sums, size))}
        if layout.chooses:
            found["strengths"] = here.tuning.penalty.ravel() * size.mean_weight
        stats = replace(stats.with_sums(replace(stats.sums, tilt=tilt)), tables=tables)
        read = layout.eliminated(stats, size)
        pulls = (read.sums.information + layout.penalty_matrix(read, size)) @ from_spreads
        stats = replace(stats, review=replace(stats.review, **found, meat=pulls @ pulls.T))
        read = replace(read, review=stats.review.only_if(False))
    return stats, converged


def _all_sums(layout: Slopes, stats: Any, size: SampleSize, rows: Rows) -> Any:
    sums, table = layout.sums_about_zero(stats, size, rows)
    return sums, Whole(table)


def _search(layout: Slopes, stats: Any, size: SampleSize, add_up: Callable[[Any], Any]) -> Any:
    """Returns the statistics at the least of the criterion, its Λ and its tilt, a root of what
    the error of Λ adds to β's covariance, and whether the search converged. It takes steps in units
    of about a standard error."""
    from scipy.optimize import minimize  # It takes longer to import than a small fit does.

    problem, blocks = _Problem(layout, stats, size, add_up), stats.tables
    white, groups = whitening_of(blocks.parts, layout.to_user_z), len(blocks.parts.own)
    information = stats.sums.information + problem.penalty
    free: Any = layout.free(stats.sums, modes=False) & (information.diagonal() > 0)
    axes = root_of(
        invert(held_fixed(information, free)).matrix * np.outer(free, free) * problem.phi / 2
    )
    back = np.linalg.pinv(white)
    spread, eye = back @ blocks.spread @ back.T / size.mean_weight, np.eye(len(back))
    unit = root_of(spread + eye) / np.sqrt(2 * groups)
    own = np.linalg.solve(unit, np.linalg.solve(unit, spread + eye / 20).T)
    lower, unit = np.tril_indices(len(own)), white @ unit

    def point(entries: Any) -> tuple[Any, Any]:
        triangle = np.zeros_like(own)
        triangle[lower] = entries[len(axes) :]
        return stats.centre + axes @ entries[: len(axes)], unit @ triangle

    def criterion(entries: Any) -> tuple[float, Any]:
        value, by_centre, by_root, _ = problem(*point(entries))
        return value, np.concatenate([by_centre @ axes, (unit.T @ by_root)[lower]])

    start = np.concatenate([np.zeros(len(axes)), np.linalg.cholesky(own)[lower]])
    found = minimize(
        criterion, start, jac=True, method="BFGS", options={"gtol": _NEAR, "maxiter": 200}
    )
    nudges = _NUDGE * np.eye(len(start))[len(axes) :]
    bends = np.array([criterion(found.x + own)[1] - found.jac for own in nudges]) / _NUDGE
    from_spreads = axes @ _moves_with_spreads(*np.hsplit(bends, [len(axes)]))
    centre, root = point(found.x)
    root = white @ on_the_boundary(lambda own: problem(centre, white @ own)[:2], back @ root)
    tilt = problem(centre, root)[3]
    return problem.at(centre), root, tilt, from_spreads, np.abs(found.jac).max() < 50 * _NEAR


def _moves_with_spreads(cross: Any, own: Any) -> Any:
    """Returns how far β moves with a standard error of Λ, along each of that error's axes. The
    criterion's second derivatives are `own` in Λ, `cross` between the two, and 1 in β."""
    curvatures, axes = np.linalg.eigh((own + own.T) / 2 - cross @ cross.T)
    return cross.T @ axes * np.sqrt(2 / np.maximum(curvatures, _LEAST_CURVATURE))
