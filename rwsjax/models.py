"""The constructors of the models that take arrays. Each checks its arguments and makes a layout."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .backend.trees import is_traced
from .engine.renewal import Pull
from .engine.sample import KEPT_ROWS
from .engine.state import Model, constructor
from .equations.base import Equation
from .local.cells import Cells
from .local.grid import Grid
from .local.profile import Partition
from .local.schedules import Fixed, as_schedule
from .local.two_step import TwoStep
from .local.windows import MAX_DEGREE, WINDOWS
from .regression.basis import Basis, chunk_for
from .regression.bsplines import BSplines
from .regression.columns import Axis, Block, Columns
from .regression.ridge import Ridged
from .rows.arguments import interval, number, one_of, whole

_WARMUP, _WARMUP_FOR_A_FEATURE = 1000, 20
"""By default, this many rows are kept at the start: enough for a GLM to have a root."""

_EXTRA_ROOM = 8
"""An equation of the user's starts with room to keep this many numbers of each row's `extra`."""

_STURDY, _FRAGILE = 0.5, 0.2
"""A refit comes when the first share of the rows is new; or the second, where no kept rows mend
the sums, where U follows a scale, or where cells follow a reference curve."""

_PROFILE_CELLS, _TWO_STEP_POINTS = 512, 201
"""The profile method has half as many cells as `binned`, since each holds matrices."""

_CELL_NUMBERS, _LEAST_CELL_CHUNK = 16384, 64
"""A chunk of rows for the cells has about this many numbers in its matrices, to stay in the
cache."""

_GRID_CHUNK = 2**16
"""A grid cuts its rows finer itself, but each call has a cost that goes by its points."""


def common_fields(
    name: str, equation: Any, features: Any, warmup: Any, keep: Any, *, sums_suffice: bool = False
) -> dict[str, Any]:
    """Checks the arguments that all constructors share, and returns them as fields of a `Layout`.

    `sums_suffice` says that this model gains nothing from kept rows.
    """
    if name != "formula" and check_equation(equation).name == "cox":
        raise ValueError('cox needs a formula, such as "Surv(time, event) ~ x".')
    if name != "formula" and equation.lacks_classes:
        raise ValueError(
            "With arrays, ordinal needs its classes, as in ordinal(5) for y from 0 to 4."
        )
    features = whole("features", features)
    default = max(_WARMUP, _WARMUP_FOR_A_FEATURE * features)
    warmup = default if warmup is None else whole("warmup", warmup)
    needless = sums_suffice or equation.linear or not warmup
    keep = whole("keep", keep) if keep is not None else 0 if needless else max(KEPT_ROWS, warmup)
    sturdy = equation.linear or (keep and not equation.scaled)
    fields = {"name": name, "equation": equation, "features": features, "warmup": warmup}
    fields["extra_room"] = _EXTRA_ROOM * (equation.custom and name != "formula")
    return fields | {"keep": keep, "refit_share": _STURDY if sturdy else _FRAGILE}


def check_equation(equation: Any) -> Equation:
    if not isinstance(equation, Equation):
        hint = " Call it, as in mean(), or wrap it in from_score." if callable(equation) else ""
        raise TypeError(f"equation must come from rwsjax.equations; got {equation!r:.60}.{hint}")
    return equation


def _regression_fields(
    name: str, equation: Any, features: Any, warmup: Any, keep: Any, pull: Any = None
) -> dict[str, Any]:
    """Returns `common_fields`, with the pull and with whether the paper's literal rule is meant."""
    fields = common_fields(name, equation, features, warmup, keep, sums_suffice=pull is not None)
    literal = pull is not None or not (fields["warmup"] or fields["keep"] or equation.linear)
    return fields | {
        "pull": _check_pull(pull, keep),
        "solves_each_batch": literal,
        "additive": not literal,
    }


def _check_pull(pull: Any, keep: Any) -> Pull | None:
    """Returns `pull` if it is None, or a function that is 0 at 0 in a model with no kept rows."""
    if pull is None:
        return None
    if not callable(pull):
        raise TypeError(f"pull must be a function of one number; got {pull!r:.60}.")
    if keep:
        raise ValueError("pull replaces the sums' correction by kept rows. Leave keep out.")
    with jax.ensure_compile_time_eval():
        at_zero = pull(jnp.zeros(()))
    if not isinstance(at_zero, jax.core.Tracer) and not abs(at_zero) <= 1e-12:
        raise ValueError(f"pull(0) must be 0; got {at_zero}. For a distance, pass its derivative.")
    return pull


@constructor
def parametric(
    equation: Equation,
    *,
    features: int = 0,
    intercept: bool = True,
    warmup: int | None = None,
    pull: Pull | None = None,
    keep: int | None = None,
    ridge: ArrayLike = 0.0,
) -> Model:
    """Returns the empty state of the model θ = b + zᵀβ.

    With no features θ is one constant vector, and an equation from `from_score` or
    `from_loss` may read `row.x` and `row.z` itself.

    Args:
        equation: one of `rwsjax.equations`.
        features: the number of columns of z.
        intercept: whether there is a b.
        warmup: the first rows, which are all kept and solved together; by default 1,000, or 20 for
            each feature if that is more. 0 is the paper's literal rule.
        pull: the U₀ of the paper's (1.3), applied to each coefficient's change.
        keep: how many rows stay in the state, as a sample that corrects the sums when the
            estimate moves. By default 8,192, or `warmup` if that is more;
            but 0 where the sums are exact, or with `warmup=0` or `pull`. 0 is sums only.
        ridge: a λ that is added to J's diagonal for every coefficient, the intercept too. That is a
            normal prior about 0, so there is an estimate from the first row. With `robust=False`
            the errors are the posterior's.

    >>> state = rws.parametric(rws.equations.mean(), features=1)
    >>> state = rws.update(state, rws.Batch(z=[0, 1, 2, 3], y=[1, 3, 5, 7]))
    >>> print(np.round(rws.coefficients(state).value, 3))
    [1. 2.]
    """
    fields = _regression_fields("parametric", equation, features, warmup, keep, pull)
    features, intercept = fields["features"], bool(intercept) or equation.hides_intercept
    if not (intercept or features):
        raise ValueError("intercept=False with features=0 leaves nothing to fit. Set features.")
    # A ridge that is known to be 0 leaves the plain model, which costs less to compile.
    ridged = is_traced(ridge) or not (np.isscalar(ridge) and ridge == 0)
    if ridged:
        fields["ridge"] = number("ridge", ridge, "at least 0", lambda v: v >= 0)
    layout = (Ridged if ridged else Basis)(
        **fields,
        columns=Columns(intercept + features, ones=intercept),
        intercept=intercept,
        nuisance=equation.nuisance,
        free_form=equation.custom and not features,
    )
    leaves = {"ridge": None} if ridged else {}
    return Model.of(layout, features=features, intercept=intercept, pull=pull, **leaves)


@constructor
def spline(
    equation: Equation,
    *,
    domain: Any,
    knots: Any = 36,
    degree: int = 3,
    penalty: Any = "auto",
    features: int = 0,
    warmup: int | None = None,
    keep: int | None = None,
) -> Model:
    """Returns the empty state of the P-spline model θ = γᵀB(x) + zᵀβ.

    Args:
        equation: one of `rwsjax.equations`.
        domain: (low, high). A list of them, with one column of x each, is an additive model.
        knots: the number of equally spaced interior knots, or their places. With a list of
            domains, one count for all, or a list with a count or places for each.
        degree: of the B-splines, from 0 to 5.
        penalty: λ in Σ(y − θ)² + λΣ(Δ²γ)², with weights scaled to average 1; or one for each
            domain. "auto" chooses by REML when the state is read. 0 is the paper's estimator.
        features: the number of columns of z.
        warmup, keep: as for `parametric`.

    >>> x = np.linspace(0, 1, 200)
    >>> state = rws.spline(rws.equations.mean(), domain=(0, 1), knots=4, penalty=0)
    >>> fit = rws.predict(rws.update(state, rws.Batch(x=x, y=x**3)), [0.5])
    >>> print(f"{fit.value[0]:.3f}")
    0.125
    """
    fields = _regression_fields("spline", equation, features, warmup, keep)
    features, degree = fields["features"], whole("degree", degree, 0, 5)
    bases = _as_bsplines(domain, knots, degree)
    terms, domains = len(bases), tuple(basis.domain for basis in bases)
    # The first curve holds the constant.
    blocks = tuple(Block((j,), "s(x)" if terms == 1 else f"s(x[{j}])", j > 0) for j in range(terms))
    columns = Columns(features, tuple(Axis("curve", b.size, b) for b in bases), blocks, ones=False)
    layout = Basis(
        **fields,
        columns=columns,
        domains=domains,
        x_shape=() if terms == 1 else (terms,),
        terms=terms,
        nuisance=equation.nuisance,
        chunk=chunk_for(columns.count * equation.dimension),
        strength=_as_strengths(penalty, terms),
    )
    knots = tuple(basis.knots for basis in bases)
    return Model.of(
        layout, domain=domains, knots=knots, degree=degree, penalty=None, features=features
    )


def _as_bsplines(domain: Any, knots: Any, degree: int) -> tuple[BSplines, ...]:
    """Returns the B-splines of each term, from the arguments of `spline`."""
    if not (_is_list(domain) and len(domain) and _is_list(domain[0])):
        return (_basis(domain, knots, degree),)
    each = zip(domain, _per_term("knots", knots, len(domain)), strict=True)
    return tuple(_basis(*pair, degree) for pair in each)


def _as_strengths(penalty: Any, terms: int) -> Array | None:
    """Returns one penalty for each term, or None for "auto"."""
    if isinstance(penalty, str) and penalty == "auto":
        return None
    given = _per_term("penalty", penalty, terms)
    return jnp.stack(
        [number("penalty", v, '"auto" or at least 0', lambda v: v >= 0) for v in given]
    )


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or np.ndim(value) > 0


def _per_term(name: str, value: Any, terms: int) -> list[Any]:
    """Returns an argument as one value for each term. A single value serves them all."""
    values = list(value) if _is_list(value) else [value] * terms
    if len(values) != terms:
        raise ValueError(
            f"{name} has {len(values)} entries for {terms} domains. Give one, or one each."
        )
    return values


def _basis(domain: Any, knots: Any, degree: int) -> BSplines:
    """Returns the B-splines on a domain, from a number of knots or a list of their places."""
    low, high = interval(domain)
    if not _is_list(knots):
        return BSplines((low, high), whole("knots", knots), degree)
    places = tuple(map(float, knots))
    if not (np.diff([low, *places, high]) > 0).all():
        raise ValueError(f"knots must increase, strictly inside the domain ({low:g}, {high:g}).")
    return BSplines((low, high), places, degree)


@constructor
def kernel(
    equation: Equation,
    *,
    domain: Any,
    bandwidth: Any = "auto",
    degree: int = 1,
    window: str = "gaussian",
    points: int = 401,
    features: int = 0,
    warmup: int | None = None,
    pull: Pull | None = None,
    keep: int | None = None,
) -> Model:
    """Returns the empty state of the paper's kernel estimator (3.2) of θ = α(x), or α(x) + zᵀβ(x).

    Each row is smoothed as it arrives, with the bandwidth of that moment, onto
    `linspace(*domain, points)`. Predictions between those points are interpolated.

    Args:
        equation: one of `rwsjax.equations`.
        domain: (low, high). Rows beyond it are counted, and still get their kernel weight.
        bandwidth: a number; a function of the rows seen so far; or "auto", c·n^(−1/5) with c
            cross-validated on the first rows.
        degree: of the local polynomial, from 0 (the paper's) to 3.
        window: "gaussian", "epanechnikov" or "tricube".
        points: the size of the grid.
        features: the number of columns of z, each with a coefficient that varies with x.
        warmup, pull, keep: as for `parametric`.

    >>> x = np.linspace(0, 1, 200)
    >>> state = rws.kernel(rws.equations.mean(), domain=(0, 1), bandwidth=0.05)
    >>> fit = rws.predict(rws.update(state, rws.Batch(x=x, y=3 * x)), [0.5], derivative=1)
    >>> print(f"{fit.value[0]:.3f}")
    3.000
    """
    fields = _regression_fields("kernel", equation, features, warmup, keep, pull)
    domain, schedule, features = interval(domain), as_schedule(bandwidth), fields["features"]
    shape: dict[str, Any] = {
        "degree": whole("degree", degree, 0, MAX_DEGREE),
        "window": one_of("window", window, WINDOWS),
        "points": whole("points", points, 2),
    }
    fields["additive"] &= isinstance(schedule, Fixed)
    fields |= {"domains": (domain,), "x_shape": (), "chunk": _GRID_CHUNK, "terms": 1 + features}
    layout = Grid(**fields, **shape, schedule=schedule, uses_outside=True)
    return Model.of(layout, domain=domain, **shape, features=features, pull=pull, bandwidth=None)


@constructor
def binned(
    equation: Equation,
    *,
    domain: Any = None,
    bandwidth: Any = "auto",
    degree: int = 1,
    cells: int = 1024,
    warmup: int | None = None,
    keep: int | None = None,
) -> Model:
    """Returns the empty state of a curve θ = α(x) that is smoothed when it is read.

    Each row adds to one narrow cell of x. `predict` runs a Gaussian local polynomial over
    the cells, so the bandwidth suits the rows seen so far and can be changed at any time.

    Args:
        equation: one of `rwsjax.equations`.
        domain: (low, high). By default the range is learned, and grows with the data.
        bandwidth: a number; a function of the rows seen so far; or "auto", cross-validated
            at each reading and widened where rows are few.
        degree: of the local polynomial, from 0 to 3.
        cells: how many there are. A learned range occupies at least half of them.
        warmup, keep: as for `parametric`. The GLMs, like the mean, keep no rows by default:
            their cells are exact, except under an offset in `binomial`, `negative_binomial`
            or `gamma_shape`.

    >>> x = np.linspace(0, 1, 500)
    >>> state = rws.update(rws.binned(rws.equations.mean()), rws.Batch(x=x, y=2 * x))
    >>> print(f"{rws.predict(state, [0.25], bandwidth=0.1).value[0]:.3f}")
    0.500
    """
    exact = check_equation(equation).sufficient
    fields = common_fields("binned", equation, 0, warmup, keep, sums_suffice=exact)
    domain = None if domain is None else interval(domain)
    cells, degree = whole("cells", cells, 16), whole("degree", degree, 0, MAX_DEGREE)
    layout = _cells(fields, domain, range(equation.dimension), cells, degree, bandwidth)
    return Model.of(layout, domain=domain, degree=degree, cells=cells, bandwidth=None)


def _cells(
    fields: dict[str, Any],
    domain: Any,
    free: Iterable[int],
    cells: int,
    degree: int,
    bandwidth: Any,
) -> Cells:
    """Makes cells in which the components of θ that are listed in `free` vary with x."""
    equation = fields["equation"]
    columns = (1 + fields["features"]) * equation.dimension
    exact = columns == 1 and (equation.linear or equation.sufficient)
    fields = dict(fields, refit_share=_STURDY if exact else _FRAGILE)
    return Cells(
        **fields,
        domains=(domain,),
        x_shape=(),
        chunk=max(_LEAST_CELL_CHUNK, _CELL_NUMBERS // columns**2),
        cells=cells,
        degree=degree,
        partition=Partition(columns, tuple(free), equation.minimises),
        schedule=as_schedule(bandwidth),
    )


@constructor
def semiparametric(
    equation: Equation,
    *,
    domain: Any,
    features: int = 0,
    shared: Iterable[int] = (),
    method: str = "profile",
    bandwidth: Any = "auto",
    warmup: int | None = None,
    keep: int | None = None,
) -> Model:
    """Returns the empty state of the partially linear model θ = α(x) + zᵀβ, by kernel.

    `coefficients` gives the shared components, then β. `predict` gives the curve.

    Args:
        equation: one of `rwsjax.equations`.
        domain: (low, high).
        features: the number of columns of z.
        shared: the components of a vector θ that do not vary with x.
        method: "profile" takes the local mean of z out of z, and matches a full-data fit.
            "two-step" is the paper's, which is biased when z depends on x.
        bandwidth: as for `binned` with "profile", and as for `kernel` with "two-step".
        warmup, keep: as for `parametric`. "two-step" is the paper's rule, and keeps no rows.

    >>> x, z = np.random.default_rng(0).uniform(size=(2, 500))
    >>> state = rws.semiparametric(rws.equations.mean(), domain=(0, 1), features=1, bandwidth=0.05)
    >>> state = rws.update(state, rws.Batch(x=x, z=z, y=np.sin(3 * x) + 2 * z))
    >>> print(f"{rws.coefficients(state).value[0]:.2f}")
    2.00
    """
    fields = common_fields("semiparametric", equation, features, warmup, keep)
    if not isinstance(shared, Iterable):
        raise TypeError(f"shared must list components of θ, such as (1,); got {shared!r}.")
    fixed = {whole("shared", k, 0, equation.dimension - 1) for k in shared}
    free = tuple(k for k in range(equation.dimension) if k not in fixed)
    if not free:
        raise ValueError("shared lists every component, so nothing varies with x. Use parametric.")
    if not (fixed or features):
        raise ValueError("With no features and nothing shared, there is only a curve. Use binned.")
    domain, features = interval(domain), fields["features"]
    layout: Any = _cells(fields, domain, free, _PROFILE_CELLS, 1, bandwidth)
    if one_of("method", method, ("profile", "two-step")) == "two-step":
        fields |= {"keep": 0, "refit_share": _FRAGILE}
        layout = TwoStep(
            **fields,
            domains=(domain,),
            x_shape=(),
            chunk=_GRID_CHUNK,
            solves_each_batch=True,
            additive=False,
            degree=0,
            window="gaussian",
            points=_TWO_STEP_POINTS,
            schedule=layout.schedule,
            partition=layout.partition,
        )
    shared = tuple(sorted(fixed))
    return Model.of(
        layout, domain=domain, features=features, shared=shared, method=method, bandwidth=None
    )
