"""The base class of estimating equations, and each row's score U and slope J = −∂U/∂θ."""

from typing import Any, ClassVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend.trees import pytree, static, widen
from ..rows.batch import Batch
from ..rows.rows import Rows

CURVE_COMPLEXITY = 20
"""The degrees of freedom of a typical curve. It stands in for the number of coefficients when an
equation's `width` is needed for a smoother."""


@pytree
class Equation:
    """An estimating equation, given by one row's score: the paper's U(θ; row).

    Make one with a function of `rwsjax.equations`. The members are private.
    """

    dimension: int = static(default=1)
    """The length of θ."""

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
    """The number of unreported components at the end of θ. A regression fits each as a constant."""
    elementwise: ClassVar[bool] = True
    """`response` maps each component of θ separately from the others."""

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        """Returns U(θ; row) for one row. θ is a scalar if `dimension` is 1.

        Only a `scaled` equation reads `width`.
        """
        raise NotImplementedError

    def expected_slope(self, theta: Array) -> Array | None:
        """Returns the diagonal of the expected J (rows × dimension), or None to use the observed J.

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
        """Tells whether the row is valid for this equation, such as y ≥ 0 for counts."""
        return jnp.asarray(True)

    def start(self, rows: Rows) -> Array:
        """Returns a constant θ near the root, from which to start solving. By default it is the
        weighted mean of y − offset."""
        return rows.average(net_response(rows))

    def response(self, theta: Array) -> Array:
        """Applies the inverse link, which maps θ to the scale of y. It is increasing and acts on
        each component separately, unless `elementwise` is false."""
        return theta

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
        return 1 + jnp.minimum(coefficients / self.rows_beyond(rows), 2)

    def steadiness(self, rows: Array) -> Array | float:
        """Returns the degrees of freedom that each row of a window contributes to a standard error,
        when the whole fit has `rows` rows."""
        return 1.0

    def trust_radius(self, theta: Array, width: Array) -> Array | float:
        """Returns how far θ can move before a linearisation of U is poor."""
        return width if self.scaled else jnp.inf

    @property
    def reported(self) -> int:
        """The number of θ's components that users see: all but the nuisance ones."""
        return self.dimension - self.nuisance

    @property
    def component_names(self) -> list[str]:
        return [str(k) for k in range(self.dimension)]

    @property
    def text_classes(self) -> tuple[Any, ...]:
        """The class labels if they are text, and otherwise (). y is then an index into them."""
        return ()

    def arguments(self) -> dict[str, Any]:
        """Returns the arguments with which the public constructor would make this equation. By
        default they are its fields."""
        return {k: v for k, v in vars(self).items() if k not in ("dimension", "_kind")}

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
        first = jnp.arange(theta.shape[-1]) == 0
        theta = jnp.atleast_2d(theta) + rows.offset[:, None] * first[None]
    return jnp.where(rows.live[:, None], theta, 1) if theta.ndim == 2 else theta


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
    dimension, live, theta = equation.dimension, rows.live, with_offset(theta, rows)

    def at_row(theta: Array, row: Batch, width: Array) -> tuple[Array, Array]:
        """Returns U and J at one row."""

        def score(theta: Array) -> Array:
            value = equation.score(theta[0] if dimension == 1 else theta, row, width)
            chex.assert_size(value, dimension, custom_message="U must have the length of θ.")
            return value.reshape(dimension)

        if dimension == 1:
            value, slope = jax.jvp(score, (theta,), (jnp.ones_like(theta),))
            return value, -slope[None]
        return score(theta), -jax.jacfwd(score)(theta)

    axes = (0 if theta.ndim == 2 else None, 0, 0 if jnp.ndim(width) else None)
    score, slope = jax.vmap(at_row, axes)(theta, rows.as_batch(), jnp.asarray(width))
    chex.assert_shape(slope, (len(rows), dimension, dimension))
    return jnp.where(live[:, None], score, 0), jnp.where(widen(live, 3), slope, 0)
