"""The base class of estimating equations, and each row's score U and slope J = −∂U/∂θ."""

from functools import partial
from operator import itemgetter
from typing import Any, ClassVar

import chex
import jax
import numpy as np
from jax import Array

from ..backend.arrays import compiled_as, is_on_host, xp
from ..backend.programs import call_jax, program
from ..backend.trees import pytree, static
from ..rows.batch import Batch, given, unchecked
from ..rows.extra import Form
from ..rows.rows import Rows

CURVE_COMPLEXITY = 20
"""The degrees of freedom of a typical curve. It stands in for the number of coefficients when an
equation's `width` is needed for a smoother."""

_PIECE = 4096
"""The number of rows for which a formula compiles an equation that has no closed form."""


@pytree
class Equation:
    """An estimating equation, given by one row's score: the paper's U(θ; row).

    Make one with a function of `rwsjax.equations`. The members are private.
    """

    dimension: int = static(default=1)
    """The length of θ."""

    form: Form | None = static(default=None)
    """While a verb runs, that of the rows' `extra`."""

    name: ClassVar[str]
    scale_name: ClassVar[str] = ""
    """The label of θ's axis in a plot, such as "log odds". It is empty if θ is in y's units."""
    linear: ClassVar[bool] = False
    """U is y − θ, so one Newton step is exact."""
    likelihood: ClassVar[bool] = False
    """U is the gradient of a log-likelihood, so model-based errors need no dispersion."""
    minimises: ClassVar[bool] = True
    """U is minus the gradient of a loss, so J is symmetric."""
    saturates: ClassVar[bool] = False
    """J vanishes as the mean nears its bound, so the root can lie at infinity. Such an equation
    gets a ridge prior and a check for separation."""
    scaled: ClassVar[bool] = False
    """U depends on the scale of the residuals, through `width`."""
    spiky: ClassVar[bool] = False
    """J comes from the few rows nearest the fit, as for a quantile. It is therefore noisy, and too
    large at the root."""
    erratic: ClassVar[bool] = False
    """J depends on y, and is near 0 at many rows. The bandwidth search then shrinks each cell's J
    toward the average nearby."""
    linked: ClassVar[bool] = False
    """`response` is not the identity."""
    custom: ClassVar[bool] = False
    """U is the user's, and may read any field of the row."""

    sufficient: ClassVar[bool] = False
    """U = a(θ)·s − b(θ)·e, with a and b from `factors` and s and e from `statistics`. The sums of s
    and e then give ΣU exactly at any constant θ."""
    absorbs_offsets: ClassVar[bool] = False
    """`statistics` can fold a row's offset into s and e, so the sums stay exact with offsets."""
    locates: ClassVar[bool] = False
    """Adding a number to y adds it to θ's first component, and changes nothing else."""
    nuisance: ClassVar[int] = 0
    """The number of components at the end of θ that a regression fits as constants, and that
    `predict` does not report."""
    shows_constants: ClassVar[bool] = False
    """The tables have a row for each of those."""
    hides_intercept: ClassVar[bool] = False
    """Thresholds or a baseline take the intercept's place in the tables."""
    elementwise: ClassVar[bool] = True
    """`response` maps each component of θ separately from the others."""

    proportion: ClassVar[bool] = False
    """y is the share of some trials that were successes."""
    drifts: ClassVar[bool] = False
    """`information_growth` is known, so REML can allow for how J changes with the fit."""

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        """Returns U(θ; row) for one row. θ is a scalar if `dimension` is 1.

        Only a `scaled` equation reads `width`.
        """
        raise NotImplementedError

    def score_and_slope(self, theta: Array, row: Batch, width: Any) -> tuple[Any, Any] | None:
        """Returns U and J in closed form, for many rows at once, which lie along the last axis.

        NumPy has no autodiff, so without this a formula compiles `score` and its derivative.
        """
        return None

    def information_growth(self, theta: Array) -> tuple[Array, Array]:
        """Returns the first two derivatives in θ of the log of a row's expected J."""
        raise NotImplementedError

    def expected_slope(self, theta: Array) -> Array | None:
        """Returns the expected J or its diagonal, for each row, or None to use the observed J.

        An equation gives it if one row's J can be indefinite. Cells hold few rows and local scoring
        has no line search, so they use it in place of J, as in Fisher scoring.
        """
        return None

    def statistics(self, y: Array, offset: Array | float) -> tuple[Array, Array]:
        """Returns a row's observation s and exposure e, in U = a(θ)·s − b(θ)·e."""
        raise NotImplementedError

    def factors(self, theta: Array) -> tuple[Array, Array]:
        """Returns a(θ) and b(θ), in U = a(θ)·s − b(θ)·e."""
        raise NotImplementedError

    def link(self, mean: Array) -> Array:
        """Returns the θ at which the expected s per unit of e, b(θ)/a(θ), is about `mean`."""
        raise NotImplementedError

    def allows(self, row: Batch) -> Array:
        """Tells whether each row is valid for this equation, such as y ≥ 0 for counts."""
        return xp.asarray(True)

    def start(self, rows: Rows) -> Array:
        """Returns a constant θ near the root, from which to start solving. By default it is the
        weighted mean of y − offset."""
        return rows.average(net_response(rows))

    def response(self, theta: Array) -> Array:
        """Applies the inverse link, which maps θ to the scale of y. It is increasing and acts on
        each component separately, unless `elementwise` is false."""
        return theta

    def response_slope(self, theta: Array) -> Array:
        """Returns the derivative of an `elementwise` response."""
        if not self.linked:
            return xp.ones_like(theta)
        along = (theta,), (xp.ones_like(theta),)
        slope = partial(jax.jvp, self.response)
        return (call_jax(slope, *along) if is_on_host() else slope(*along))[1]

    def response_jacobian(self, theta: Array) -> Array:
        """Returns the derivatives of the response, as rows × its components × those of θ."""
        if not self.elementwise:
            value, slope = self.linked_responses(theta)
            return self.interval_link().response_slope(value)[..., None] * slope
        return self.response_slope(theta)[..., None] * np.eye(theta.shape[-1], dtype=theta.dtype)

    def width(self, scale: Array, rows: Array, coefficients: int) -> Array:
        """Returns the `width` that `score` takes: the size of residual over which U levels off.

        `scale` is the geometric mean of the absolute residuals. `rows` and `coefficients` count the
        fit's rows and coefficients.
        """
        return scale

    def broad_width(self, scale: Array, rows: Array, coefficients: int) -> Array:
        """Returns the width at which a `spiky` equation's stored J is taken. It is larger than
        `width`, which makes J less noisy."""
        return self.width(scale, rows, coefficients)

    def rows_beyond(self, rows: Array) -> Array:
        """Returns the number of `rows` that inform a `spiky` equation's J: about those on the thin
        side of the fit."""
        return rows

    def crowding(self, rows: Array, coefficients: int) -> Array:
        """Returns the factor by which a `spiky` equation's J at the fit overstates J at the true θ.
        The fit passes through as many rows as it has `coefficients`. The factor is at most 3."""
        return 1 + xp.minimum(coefficients / self.rows_beyond(rows), 2)

    def steadiness(self, rows: Array) -> Array | float:
        """Returns the degrees of freedom that each row of a window contributes to a standard error,
        when the whole fit has `rows` rows."""
        return 1.0

    def trust_radius(self, theta: Array, width: Array) -> Array | float:
        """Returns how far θ can move before a linearisation of U is poor."""
        return width if self.scaled else xp.inf

    @property
    def reported(self) -> int:
        """The number of θ's components that users see: all but the nuisance ones."""
        return self.dimension - self.nuisance

    @property
    def responses(self) -> int:
        """The number of columns that a prediction has on the response scale."""
        return self.reported

    @property
    def response_names(self) -> list[str]:
        return self.component_names[: self.responses]

    def linked_responses(self, theta: Array) -> tuple[Array, Array]:
        """Returns the responses of an equation that is not `elementwise`, on the scale on which
        their intervals are made; and the derivatives of those, as rows × responses × dimension."""
        raise NotImplementedError

    def interval_link(self) -> "Equation":
        """Returns an equation whose response undoes that scale."""
        raise NotImplementedError

    def inverse_information(self, theta: Array) -> Array:
        """Returns the inverse of each row's expected J."""
        return xp.linalg.inv(self.expected_slope(theta))

    def with_formulas(self) -> "Equation":
        """Returns the equation for a model in which each component of θ has its own formula."""
        return self

    def with_classes(self, classes: tuple[Any, ...] | None) -> "Equation":
        """Returns the equation with the classes that a formula has found, if it needs any."""
        return self

    @property
    def lacks_classes(self) -> bool:
        return False

    def constants(self) -> dict[str, Any]:
        """Returns the rows of the tables that stand in for a hidden intercept: each one's label,
        and its weight on each component's constant."""
        return {}

    @property
    def component_names(self) -> list[str]:
        return [str(k) for k in range(self.dimension)]

    @property
    def constant_names(self) -> list[str] | None:
        """The names of θ's components as a model's only coefficients, if they have their own."""
        return None

    @property
    def text_classes(self) -> tuple[Any, ...]:
        """The class labels if they are text, and otherwise (). y is then an index into them."""
        return ()

    def arguments(self) -> dict[str, Any]:
        """Returns the arguments with which the public constructor would make this equation. By
        default they are its fields."""
        return {k: v for k, v in vars(self).items() if k not in ("dimension", "form", "_kind")}

    @property
    def needs_pivoting(self) -> bool:
        """Whether inverting J needs row pivoting. A user's vector score can list its components in
        any order, so J may have zeros on its diagonal."""
        return self.custom and not self.minimises and self.dimension > 1

    def __repr__(self) -> str:
        shown = (
            f"{name}={value:g}"
            if isinstance(value, jax.Array | np.ndarray)
            else f"{name}={value!r}"
            for name, value in self.arguments().items()
            if not self.custom
            and not isinstance(value, jax.core.Tracer)
            and (
                value.ndim == 0
                if isinstance(value, jax.Array | np.ndarray)
                else isinstance(value, str | list | int)
            )
        )
        return f"{self.name}({', '.join(shown)})"


def net_response(rows: Rows) -> Array:
    """Returns y minus the offset, if there is one."""
    return rows.y if rows.offset is None else rows.y - rows.offset


def with_offset(theta: Array, rows: Rows) -> Array:
    """Adds each row's offset to the first component of θ.

    If the result has a θ for each row, rows of weight 0 get θ = 1, a harmless value at which to
    evaluate U.
    """
    if rows.offset is not None:
        first = xp.arange(theta.shape[-1]) == 0
        theta = xp.atleast_2d(theta) + rows.offset[:, None] * first[None]
    return rows.only(theta, 1) if theta.ndim == 2 else theta


def row_terms(
    equation: Equation, theta: Array, rows: Rows, width: Array | float, broad: Array | None = None
) -> tuple[Array, Array]:
    """Returns U (rows × dimension) and J = −∂U/∂θ (rows × dimension × dimension).

    Neither is weighted, but both are 0 for rows of weight 0. `theta` excludes the offset. It and
    `width` are given for each row, or once for all. If `broad` is given, J is taken at that width.
    """
    if broad is not None:
        score, _ = row_terms(equation, theta, rows, width)
        return score, row_terms(equation, theta, rows, broad)[1]
    score, slope = scores_and_slopes(equation, with_offset(theta, rows), rows.as_batch(), width)
    return rows.only(score), rows.only(slope)


def _by_autodiff(equation: Equation, theta: Array, rows: Batch, width: Any) -> tuple[Array, Array]:
    """Does the work of `scores_and_slopes` in JAX."""
    dimension = equation.dimension

    def at_row(theta: Array, row: Batch, width: Array) -> tuple[Array, Array]:
        """Returns U and J at one row."""

        def score(theta: Array) -> Array:
            value = equation.score(theta[0] if dimension == 1 else theta, row, width)
            chex.assert_size(value, dimension, custom_message="U must have the length of θ.")
            return value.reshape(dimension)

        if dimension == 1:
            value, slope = jax.jvp(score, (theta,), (xp.ones_like(theta),))
            return value, -slope[None]
        return score(theta), -jax.jacfwd(score)(theta)

    axes = (0 if theta.ndim == 2 else None, 0, 0 if xp.ndim(width) else None)
    return jax.vmap(at_row, axes)(theta, rows, xp.asarray(width))


_compiled_autodiff = program(_by_autodiff)


@compiled_as(_by_autodiff)
def scores_and_slopes(equation: Equation, theta: Any, rows: Batch, width: Any) -> tuple[Any, Any]:
    """Returns U and J as `row_terms` does, at a θ that includes the offset, and for every row."""
    count, dimension = len(rows.y), equation.dimension
    theta = theta if theta.ndim == 2 else np.broadcast_to(theta, (count, dimension))
    found = equation.score_and_slope(theta[:, 0] if dimension == 1 else theta.T, rows, width)
    if found is None:
        return _in_compiled_pieces(equation, theta, rows, width)
    return found[0].reshape(dimension, -1).T, found[1].reshape(dimension, dimension, -1).transpose(
        2, 0, 1
    )


def _in_compiled_pieces(equation: Equation, theta: Any, rows: Batch, width: Any) -> Any:
    """Finds U and J from the host by autodiff. The rows go in pieces of one length, and always with
    the same fields, so that one small program serves."""
    count = len(theta)
    fields = {"weight": np.ones(count), "offset": np.zeros(count)} | given(rows)
    fields = {name: fields.get(name) for name in ("y", "x", "z", "weight", "offset")}
    whole = theta, unchecked(fields), np.broadcast_to(width, count)
    pieces = np.minimum(np.arange(-(-count // _PIECE) * _PIECE), count - 1).reshape(-1, _PIECE)
    found = [
        call_jax(_compiled_autodiff, equation, *jax.tree.map(itemgetter(index), whole))
        for index in pieces
    ]
    return tuple(np.concatenate(parts)[:count] for parts in zip(*found, strict=True))
