"""What a layout provides. The engine and the verbs know the layouts only through this.

A layout says how θ varies between rows. It has no state: its methods take `Statistics`, which is
what has been learned. For a model of arrays, all of them but `empty` and `labels` run inside
compiled programs.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self, cast

import jax
import numpy as np
from jax import Array

from ..backend.arrays import is_on_host, xp
from ..backend.control import rarely
from ..backend.floats import blank_like
from ..backend.packing import Packed, pack
from ..backend.programs import program
from ..backend.trees import optional, pytree, replace, static
from ..backend.xla.meshes import varying
from ..equations.base import Equation
from ..rows.rows import Rows
from .audit import Audit
from .chunks import LONG, sum_in_chunks
from .effects import Effects, LargeTerm
from .keyed import Tables
from .pool import Pool
from .review import Review
from .solution import Jet
from .sums import Running, SampleSize
from .whitening import Whitening, whiten

CHUNK = 512
"""The rows to sum at a time. A pass over the kept rows visits only the chunks that are filled."""


@pytree
class Tuning:
    """The settings that a refit finds from the data. These three are for equations with a scale."""

    scale: Array = optional()
    """The geometric mean of the absolute residuals."""
    least_scale: Array = optional()
    rows: Array = optional()
    """The number of rows that U's width follows, as it stood at the last refit."""

    def rebase(self, back: Array) -> Self:
        """Returns the tuning for a design whose coefficients are `back` times these."""
        return self


@pytree
class Statistics:
    """Sums about a centre, in whitened coordinates, and the tuning at which they were taken."""

    centre: Array
    running: Running[Any]
    whitening: Whitening
    tuning: Any
    audit: Audit | None
    """None where the sums are exact at any centre, or if there are `effects`, which check
    themselves."""
    effects: Effects | None = None
    """Those of a formula's large term."""
    review: Review | None = None
    """What a formula's last pass has found."""
    tables: Tables | None = None
    """The sums of a Cox model's times, or of the groups of correlated slopes."""

    @property
    def sums(self) -> Any:
        return self.running.total

    def with_sums(self, sums: Any) -> Self:
        return replace(self, running=Running.of(sums))

    def with_tuning(self, **changes: Any) -> Self:
        return replace(self, tuning=replace(self.tuning, **changes))

    def add(self, more: Any) -> Self:
        return replace(self, running=self.running.add(more))

    def move_to(self, centre: Array) -> Self:
        """Returns the statistics about another centre. The audit is left to the caller."""
        step = centre - self.centre
        effects = self.effects and self.effects.follow(step, self.sums.information)
        tables = self.tables and self.tables.follow(step)
        return replace(
            self.add(self.sums.shift(step)), centre=centre, effects=effects, tables=tables
        )

    def move_effects(self, step: Array, groups: Array | None = None) -> Self:
        """Returns the statistics with a large term's effects moved by `step`. If the levels'
        `groups` of clusters are given, the scores of those move too."""
        assert self.effects is not None
        effects, gain = self.effects.move(step, self.sums, groups)
        return replace(self.add(gain), effects=effects)

    def centred_at(self, centre: Array, effects: Array | None) -> Self:
        """Returns the statistics with another centre, and other effects if there is a large term,
        at which rows can be evaluated. Unlike `move_to`, it leaves the sums as they are."""
        own = self.effects and replace(self.effects, centre=cast(Array, effects))
        return replace(self, centre=centre, effects=own)

    def map_sums(self, linear: Callable[[Any], Any]) -> Self:
        return replace(self, running=self.running.map(linear))

    def reviewed_if(self, unchanged: Any) -> Self:
        """Returns the statistics, whose review stays current only if their rows are `unchanged`."""
        return replace(self, review=self.review.only_if(unchanged)) if self.review else self

    def scale(self, factor: Array) -> Self:
        """Returns the statistics with every row's weight multiplied by the factor."""
        audit = self.audit and self.audit.scale(xp.stop_gradient(factor))
        effects = self.effects and self.effects.scale(factor)
        scaled = self.map_sums(lambda sums: sums.scale(factor)).reviewed_if(factor == 1)
        tables = self.tables and self.tables.scale(factor)
        return replace(scaled, audit=audit, effects=effects, tables=tables)

    def rebase(self, forward: Array, back: Array) -> Self:
        """Returns the statistics of the design X·forward, whose coefficients are back·centre."""
        audit = self.audit and self.audit.rebase(*xp.stop_gradient((forward, back)))
        review = self.review and self.review.rebase(forward, back)
        tuning = self.tuning.rebase(back)
        rebased = replace(self.with_sums(self.sums.rebase(forward)), review=review, tuning=tuning)
        effects = self.effects and self.effects.rebase(forward)
        rebased = replace(rebased, tables=self.tables and self.tables.rebase(forward))
        return replace(rebased, centre=self.centre @ back.T, audit=audit, effects=effects)

    def without_rows(self) -> Self:
        """Returns the statistics with 0 in every sum that depends on the centre, and a blank audit.
        A refit that has all the rows at hand starts from this, and adds them again."""
        cleared = self.map_sums(lambda sums: sums.blank().overwrite(sums.fixed_part()))
        effects = self.effects and self.effects.without_rows()
        tables = self.tables and self.tables.without_rows()
        return replace(cleared, audit=blank_like(self.audit), effects=effects, tables=tables)

    def settled(self) -> Self:
        """Returns the same statistics with no sums waiting to be put among the others."""
        effects, tables = (own and own.settled() for own in (self.effects, self.tables))
        return replace(self, effects=effects, tables=tables)


class Phase(NamedTuple):
    """The circumstances of a refit."""

    fresh: Array
    """It starts from scratch, since the rows before it were fewer than `warmup`."""
    first: Array
    """It is fresh, and is for the first batch, a merge or the end of the warm-up. It must be
    exact."""
    exact: Array
    """Every row is at hand, and they will all stay in the state while there is room."""
    has_room: Array
    """There is room for all the rows at hand, with no thinning."""
    held: Array
    """The state is rewound, so the centre must not move."""


class Remainder(NamedTuple):
    """What the kept rows leave unexplained of one state's sums."""

    stats: Statistics
    """With the full sums minus the weighted sample's sums."""
    whole: Running[Any]
    """The full sums."""
    noisy: Array
    """True where the sample represents every row, so that the difference is only sampling error."""


class Outcome(NamedTuple):
    """The result of a solve."""

    stats: Statistics
    converged: Array
    shrinkages: Sequence[Array]
    """The factor by which each remainder's J was multiplied."""


class Query(NamedTuple):
    """Finite points to predict at. `z` is None when it does not enter."""

    x: Any
    z: Array | None
    points: int
    derivative: int
    term: Any
    """Which term to read alone, in the layout's own way of naming one, or None for all."""
    automatic: bool
    """False if the reader gave a bandwidth."""
    band: bool = False
    """Whether `Curve.length` is wanted."""


class Curve(NamedTuple):
    """θ at the points of a query, on the scale of the link."""

    estimate: Jet
    corrected: Jet
    """The same with the smoothing bias removed. Intervals come from this one."""
    known: Array
    """Whether the data determine each component at each point."""
    df: Array
    """The degrees of freedom of each point's interval."""
    length: Array | None
    """The length of the standardised error's path over the domain, which sets a simultaneous band.
    It is None or negative where the points lie on no one path."""
    concerns: dict[str, Array]
    """Warnings for the reader, each with whether it applies."""
    joint: Array | None = None
    """The covariance between θ's components at each point, if it is needed and known."""
    between_groups: Array | float = 0.0
    """The variance of the random intercepts of the levels that the fit has never seen."""


class Linear(NamedTuple):
    """The parametric coefficients. The last two fields are as in `Curve`."""

    value: Array
    covariance: Array
    known: Array
    concerns: dict[str, Array]


class Check(NamedTuple):
    """A fit's check of itself."""

    approximation: Array
    """The estimated largest distance from the full-data fit, in standard errors."""
    separated: Any = np.zeros(0, bool)
    """Which coefficients have no finite estimate. One more entry may follow, for a curve."""
    imprecise: Any = np.zeros(0, bool)
    """Which coefficients may be NaN only for want of precision."""


@pytree
class Layout:
    """How θ varies between rows. Its leaves are tuning numbers, and the rest is static."""

    equation: Equation
    name: str = static()
    """The public constructor's."""
    features: int = static()
    warmup: int = static()
    keep: int = static()
    domains: tuple[tuple[float, float] | None, ...] = static(default=())
    """One for each column of x that makes a curve. None stands for a range that is learned."""
    x_shape: tuple[int, ...] | None = static(default=None)
    """The shape of one row's x, if it has one."""
    terms: int = static(default=0)
    """How many curves `predict(term=...)` can read."""
    nuisance: int = static(default=0)
    """How many of θ's last components have one coefficient, the first, for all the rows."""
    chunk: int = static(default=CHUNK)
    free_form: bool = static(default=False)
    """Rows reach the equation in whatever shapes they come."""
    extra_room: int = static(default=0)
    """The further columns that the table of kept rows has for a batch's `extra`."""
    uses_outside: bool = static(default=False)
    """Rows beyond the domain are counted, and still used."""
    solves_each_batch: bool = static(default=False)
    """Every batch is refitted, as in the paper."""
    additive: bool = static(default=True)
    """`add` gives the same sums however the rows are cut into batches."""
    refit_share: float = static(default=0.5)
    """A refit comes whenever this share of the rows has come since the last."""
    clock: Array | None = None
    """With a half-life, the latest time so far, on the scale of `Batch.time`."""
    large: LargeTerm | None = None
    """The term whose levels have sums of their own, if there is one."""

    replicates: ClassVar[int] = 8
    """How many independent copies of the sampling error the audit follows."""

    has_prior: ClassVar[bool] = False
    """Whether there is an estimate before any row."""

    longest_batch: ClassVar[float] = math.inf
    """Outside a transformation, a batch with more rows than this goes in as several pieces."""

    # Learning.

    def empty(self) -> Statistics:
        """Returns the statistics of no rows, in blank arrays that take no memory."""
        raise NotImplementedError

    def theta(self, stats: Statistics, rows: Rows) -> tuple[Array, Array, Array | None]:
        """Returns each row's θ at the centre, and the two widths that `row_terms` takes. Those
        matter only to an equation with a scale, such as Huber's."""
        raise NotImplementedError

    def sums(self, stats: Statistics, rows: Rows, size: SampleSize, stored: bool) -> Any:
        """Returns the sums of a chunk of rows at the centre, apart from their fixed part.

        Unless they are to be `stored`, only what the solver needs is wanted.
        """
        raise NotImplementedError

    def add(
        self, stats: Statistics, rows: Rows, sums: Any, size: SampleSize
    ) -> tuple[Statistics, Array]:
        """Adds new rows, which have these `sums` at the centre. `size` counts them already.

        It also returns the pending step divided by its tolerance. A refit is due above 1, or at
        NaN.
        """
        raise NotImplementedError

    def align(
        self,
        parts: list[Statistics],
        weights: list[Array],
        pool: Pool,
        size: SampleSize,
        fresh: Array,
    ) -> tuple[list[Statistics], Array | None]:
        """Returns the parts in one set of coordinates, which suits the rows of the pool too.

        `weights` has the weight of each part's rows. If `fresh`, the first part gets its centre and
        its tuning from the pool. The second result marks the pool's strays, if there can be any.
        """
        raise NotImplementedError

    def solve(
        self, parts: Sequence[Remainder], pool: Pool | None, size: SampleSize, phase: Phase
    ) -> Outcome:
        """Solves the remainders together with the rows of the pool, and chooses the tuning."""
        raise NotImplementedError

    def recentre(self, stats: Statistics, size: SampleSize, estimate: Any) -> Statistics:
        """Returns `stats` with the centre moved toward the estimate, for `rewind`. A layout may
        shorten the step, and may choose the tuning again. The sums need not match the new centre,
        since `rewind` drops them."""
        raise NotImplementedError

    # Reading.

    def for_reading(self, stats: Statistics, size: SampleSize) -> Statistics:
        """Returns the statistics with what their `tables` give put into the ordinary sums."""
        return stats

    def estimate(self, stats: Statistics, size: SampleSize, derivative: int, bandwidth: Any) -> Any:
        """Chooses the smoothing and solves the sums. The methods below share what it returns."""
        raise NotImplementedError

    def predict(self, stats: Statistics, size: SampleSize, estimate: Any, query: Query) -> Curve:
        """Returns θ and its errors at the points of the query, on the scale of the link."""
        raise NotImplementedError

    def coefficients(
        self, stats: Statistics, size: SampleSize, estimate: Any, robust: bool
    ) -> Linear:
        """Returns the parametric coefficients and their covariance, in the user's coordinates."""
        raise NotImplementedError

    def check(self, stats: Statistics, size: SampleSize, estimate: Any) -> Check:
        """Returns the fit's estimated distance from the full-data fit, and which of its
        coefficients cannot be estimated."""
        raise NotImplementedError

    def describe(self, stats: Statistics, size: SampleSize, estimate: Any) -> dict[str, Array]:
        """Returns the smoothing in use, by its names in `Diagnostics`, and the `dispersion`: φ in
        Var U = φ·J, for a row of weight 1 and θ's first component."""
        raise NotImplementedError

    # These have defaults that suit most layouts.

    @property
    def needs_the_host(self) -> bool:
        """Whether the model has a part that cannot run under a transformation."""
        return False

    def labels(self, names: list[str]) -> list[str]:
        """Returns a name for each coefficient, given one for each feature."""
        return []

    def leaf_arguments(self) -> dict[str, Any]:
        """Returns those of the constructor's arguments that are held here, as leaves."""
        return {}

    def inside(self, x: Array, term: int | None = None) -> Array:
        """Marks the rows whose x lies in the domains, or in the domain of one term."""
        one = term is not None and len(self.domains) > 1
        domains = self.domains[term : term + 1] if one else self.domains  # type: ignore[operator]
        ends = xp.asarray([domain or (-xp.inf, xp.inf) for domain in domains])
        x = x.reshape(len(x), len(domains))
        return ((x >= ends[None, :, 0]) & (x <= ends[None, :, 1])).all(1)

    def leverage(self, stats: Statistics, rows: Rows) -> tuple[Array, list[Array]]:
        """Returns each row's squared length in the whitened design of [1, z], which is about n
        times its leverage there; and for each curve, the row's place in its domain, from 0 to 1."""
        design = stats.whitening.design_of(rows)
        known = [(j, *domain) for j, domain in enumerate(self.domains) if domain]
        places = [(rows.place.reshape(len(rows), -1)[:, j] - a) / (b - a) for j, a, b in known]
        return xp.ones(design.shape[1]) @ design.T**2, places

    def fixed_sums(self, stats: Statistics, rows: Rows) -> Any:
        """Returns the sums that depend on the rows alone, which are taken once, as they arrive."""
        return stats.sums.only()

    def information_along(
        self, stats: Statistics, rows: Rows, size: SampleSize, direction: Array
    ) -> Array:
        """Returns each row's term in ⟨direction, information⟩, for a weight of 1."""

        def weighted_sum(weight: Array) -> Array:
            sums = self.sums(stats, replace(rows, weight=weight), size, True)
            return xp.vdot(direction, sums.information)

        # The sum is linear in the rows' weights, so its gradient has each row's own term.
        return jax.grad(weighted_sum)(varying(rows.weight))

    def add_to_levels(self, stats: Statistics, rows: Rows) -> Effects | None:
        """Does the part of `add` that falls to a large term, and returns its effects. It comes
        apart so that its large arrays can change in place."""
        return None

    def stamp(self, stats: Statistics, size: SampleSize) -> Array | None:
        """Returns the bandwidth at which a row that arrives now is smoothed, then and at every
        later refit. It is None if the layout does not smooth rows as they arrive."""
        return None


@program(static=("stored",))
def sum_rows(
    layout: Layout,
    stats: Statistics,
    source: Pool | Rows,
    size: SampleSize,
    stored: bool,
    since: Array | None = None,
) -> Packed[Any]:
    """Returns the sums of any number of rows at the centre: `Layout.sums`, a chunk at a time.

    It leaves out the rows before the index `since`.
    """
    # Without the sums, the pass does not depend on them, and a derivative need not follow them.
    if not is_on_host():
        stats = replace(stats, running=blank_like(stats.running), audit=None)
    add_up = lambda rows: _sum_chunk(layout, stats, rows, size, stored)  # noqa: E731
    return sum_in_chunks(add_up, source, layout.chunk, 0 if since is None else since)


@program(static=("stored",))
def _sum_chunk(
    layout: Layout, stats: Statistics, rows: Rows, size: SampleSize, stored: bool
) -> Packed[Any]:
    """Returns `Layout.sums`, packed. As a program, it is traced once for all its callers."""
    return pack(layout.sums(stats, rows, size, stored))


def by_component(matrix: Any, layout: Layout) -> Any:
    """Expands a linear map of the design's columns to one of all the coefficients.

    Coefficients are ordered by column, and then by component of θ. A nuisance's are left alone.
    A NumPy matrix stays on the host.
    """
    if (dimension := layout.equation.dimension) == 1:
        return matrix
    library = np if isinstance(matrix, np.ndarray) else xp
    varies = np.diag(np.arange(dimension) < dimension - layout.nuisance).astype(matrix.dtype)
    spread = library.kron(matrix, varies)
    if not layout.nuisance:
        return spread
    return spread + library.kron(library.eye(*matrix.shape), np.eye(dimension) - varies)


def label_components(names: list[str], layout: Layout) -> list[str]:
    """Repeats each name for every component of θ that users see, if there are several."""
    parts = layout.equation.component_names[: layout.equation.dimension - layout.nuisance]
    return [f"{name}[{part}]" for name in names for part in parts] if parts[1:] else names


def align_whitening(
    layout: Layout,
    parts: list[Statistics],
    weights: list[Array],
    pool: Pool,
    fresh: Array,
    begin: Callable[[Statistics, Rows], Statistics],
    lift: Callable[[Array], Array],
    intercept: bool = True,
    *,
    spread: bool = False,
    whitening: Whitening | None = None,
) -> list[Statistics]:
    """Does the part of `Layout.align` that all layouts share: it gives the parts one whitening.

    Args:
        begin: gives statistics their first centre and tuning, from the rows that it is given.
        lift: expands a linear map of the coefficients of [1, z] to one of all the columns.
        intercept: whether z may be centred.
        spread: whether `begin` can do with some evenly spread rows of a long pool. It cannot if it
            takes a range or a bandwidth from them.
        whitening: the one to give them, if it is not to be chosen here.
    """
    lead, *others = parts
    # A fresh pool has kept under `warmup` rows, so the rest of the room for `keep` is empty.
    rows = partial(pool.first_rows, max(layout.keep - layout.warmup, 0), LONG if spread else None)
    if whitening is None:
        first = rarely(
            fresh, lambda: Whitening.first(rows(), layout.features, intercept), lead.whitening
        )
        whitening = whiten([first, *(part.whitening for part in others)], weights, pool, intercept)

    def carry_over(part: Statistics, wanted: Any) -> Statistics:
        def rebase() -> Statistics:
            return part.rebase(
                *(by_component(lift(m), layout) for m in part.whitening.maps_to(whitening))
            )

        changed = layout.features > 0 and wanted & part.whitening.differs_from(whitening)
        return replace(rarely(changed, rebase, part), whitening=whitening)

    lead = carry_over(lead, ~fresh)
    lead = rarely(fresh, lambda: begin(lead, rows()), lead)
    return [lead, *(carry_over(part, True) for part in others)]
