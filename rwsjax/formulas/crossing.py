"""A formula's fit on its way into a transformation, and back.

On the host it is float64 and unpacked. Under a transformation it is packed, and in JAX's precision.
A state has one structure in both places, so that it can be the carry of a `scan`: it is unpacked,
and each running sum has an array for its rounding error, which only float32 fills.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..backend.arrays import is_on_host, xp
from ..backend.floats import afresh, real
from ..backend.linalg import invert
from ..backend.packing import Loose, Packed, pack
from ..backend.trees import is_traced, replace
from ..engine.layout import Statistics, by_component
from ..engine.pool import pool_with
from ..engine.screen import screen
from ..engine.state import Fit
from ..engine.sums import Running
from ..engine.whitening import Whitening, whiten
from ..equations.family import at_zero, null_loss, with_deviance
from ..regression.elimination import reciprocal, schur_part
from ..regression.terms import Terms
from ..rows.batch import Batch

_SINGULAR_IN_FLOAT32 = 4e-6
"""In sums that have been float32, a pivot under this share of its diagonal entry is rounding."""


def _with_sums(fit: Fit, change: Callable[[Any], Any]) -> Fit:
    """Applies `change` to both of a fit's running sums."""
    stats, size = (replace(own, running=change(own.running)) for own in (fit.stats, fit.size))
    return replace(fit, stats=stats, size=size)


def to_state_form(fit: Packed[Fit]) -> Any:
    """Returns a fit as a state holds it."""

    def loosen(running: Running[Any]) -> Running[Any]:
        total = running.total
        rounding = running.rounding.unpack() if running.rounding else total.blank()
        return replace(running, packed=Loose(tree=total), rounding=Loose(tree=rounding))

    return Loose(tree=_with_sums(fit.unpack(), loosen))


def is_float64_numpy(fit: Fit) -> bool:
    """Tells whether a fit is as the host left it."""
    score = fit.stats.sums.score
    return type(score) is np.ndarray and score.dtype == np.float64


def to_working_form(fit: Fit) -> Packed[Fit]:
    """Returns a state's fit as the verbs work on it, in the current library and precision."""
    if is_on_host() and is_float64_numpy(fit):
        return pack(_with_sums(fit, lambda running: replace(running, rounding=None)))

    def tighten(running: Any) -> Running[Any]:
        if real() == np.float64:
            return Running.of(running.total + running.rounding.unpack())
        return replace(
            running, packed=pack(running.total), rounding=pack(running.rounding.unpack())
        )

    return pack(_with_sums(in_working_precision(fit), tighten))


def in_working_precision(tree: Any) -> Any:
    def cast(leaf: Any) -> Any:
        leaf = leaf if is_traced(leaf) else np.asarray(leaf)
        return afresh(leaf.astype(real(), copy=False) if leaf.dtype.kind == "f" else leaf)

    with np.errstate(over="ignore"):
        return jax.tree.map(cast, tree)


def whiten_for(layout: Terms, packed: Packed[Fit], batch: Batch, *, single: bool) -> Packed[Fit]:
    """Returns the fit in a whitening that suits these rows too, which a transformation will keep.
    If that is to run in `single` precision, rounding will not change the whitening."""
    fit = packed.unpack()
    if not (layout.features and len(batch.y) and (rows := screen(layout, batch)[0]).count):
        return packed
    stats, old = fit.stats, fit.stats.whitening
    pool = replace(pool_with(None, rows, np.zeros((len(rows), 2), np.int32)), settled=0, recent=0)
    first = Whitening.first(rows, layout.features, layout.intercept) if old.is_blank else old
    # Frames that were encoded earlier count too, even if none of their rows has come yet.
    weight = 0.0 if old.is_blank else fit.size.weight or rows.total
    new = whiten([first], [xp.asarray(weight)], pool, layout.intercept)
    new = new.for_float32() if single else new
    if not old.is_blank and old.differs_from(new):
        forward, back = (by_component(layout.lift(m), layout) for m in old.maps_to(new))
        stats = stats.rebase(forward, back).with_tuning(
            sensitivity=stats.tuning.sensitivity @ back.T
        )
        stats = stats.with_sums(
            replace(stats.sums, pending_score=stats.sums.pending_score @ forward)
        )
    return pack(replace(fit, stats=replace(stats, whitening=new)))


def after_float32(layout: Terms, fit: Fit) -> Fit:
    """Returns a fit that has been in float32, without what float64 would wrongly take for real."""
    stats, sums = fit.stats, fit.stats.sums
    if layout.features and not stats.whitening.is_blank:
        stats = replace(stats, whitening=stats.whitening.with_float32_floors())
    sums = replace(sums, information=_with_exact_aliases(layout, stats))
    if (family := with_deviance(layout.equation)) and fit.size.rows > 0:
        zero = at_zero(family, stats.centre[: family.dimension])
        if np.isinf(null_loss(family, sums, zero, np.float32)):
            sums = replace(sums, baselines=xp.at(sums.baselines)[0, 0].set(np.inf))
    return replace(fit, stats=stats.with_sums(sums))


def _with_exact_aliases(layout: Terms, stats: Statistics) -> Any:
    """Returns the information, less what rounding has given to columns that others explain."""
    information = left = stats.sums.information
    if stats.effects and layout.large and not layout.large.random:
        levels = stats.effects.sums
        left = information - schur_part(levels.information, reciprocal(levels.diagonal))
    own = np.flatnonzero(layout.free(stats.sums, modes=False) & (information.diagonal() != 0))
    if not len(own) or layout.equation.needs_pivoting:
        return information
    left, sizes = left[np.ix_(own, own)], information.diagonal()[own]
    null = invert(left, tolerance=_SINGULAR_IN_FLOAT32, sizes=sizes).null
    return xp.at(information)[np.ix_(own, own)].add(-null.T @ left @ null)
