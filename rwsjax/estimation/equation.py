"""What an equation provides, and its derivatives by autodiff."""

from typing import Any, ClassVar

import chex
import jax
import jax.numpy as jnp
from jax import Array

from ..data.batch import Batch
from ..data.rows import Rows
from ..numerics.trees import pytree, static, widen

CURVE_COMPLEXITY = 20
"""The degrees of freedom of a typical curve, for the equations whose width needs them."""


@pytree
class Equation:
    """What one row says about its parameter: the paper's U(θ; row).

    Make one with a function of `rwsjax.equations`. The members are private.
    """

    dimension: int = static(default=1)
    """The length of θ."""

    name: ClassVar[str]
    scale_name: ClassVar[str] = ""
    """What θ is of y, for an axis's label; empty if it is in y's own units."""
    linear: ClassVar[bool] = False
    """U is y − θ, so one Newton step is exact."""
    likelihood: ClassVar[bool] = False
    """U is a true score, so model-based errors need no dispersion."""
    minimises: ClassVar[bool] = True
    """U is minus the gradient of a loss, so J is symmetric."""
    saturates: ClassVar[bool] = False
    """J vanishes as the mean nears its bound, so the root can lie at infinity. It gets a ridge
    prior, and a check for separation."""
    scaled: ClassVar[bool] = False
    """U depends on the scale of the residuals, through `width`."""
    spiky: ClassVar[bool] = False
    """J rests on the few rows nearest the fit: it is noisy, and too large at the root."""
    erratic: ClassVar[bool] = False
    """J depends on y, and is near 0 at many rows. A search for a bandwidth then steadies it."""
    linked: ClassVar[bool] = False
    """`response` is not the identity."""
    custom: ClassVar[bool] = False
    """U is the user's, and may read any field of the row."""

    sufficient: ClassVar[bool] = False
    """U = factors(θ)·statistics(row), so a few sums give ΣU exactly at any one θ."""
    absorbs_offsets: ClassVar[bool] = False
    """The statistics can carry an offset."""
    locates: ClassVar[bool] = False
    """Adding a number to y adds it to θ's first component, and changes nothing else."""
    nuisance: ClassVar[int] = 0
    """θ ends in so many components that are not reported. A regression holds them constant."""
    elementwise: ClassVar[bool] = True
    """`response` treats each component alone."""

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        """U at one row. θ is a scalar if `dimension` is 1."""
        raise NotImplementedError

    def expected_slope(self, theta: Array) -> Array | None:
        """If one row's J can be indefinite, the diagonal of its mean, at rows × dimension.

        Cells hold few rows, and local scoring has no line search, so they use this in J's place.
        """
        return None

    def statistics(self, y: Array, offset: Array | float) -> tuple[Array, Array]:
        """A row's s and e in U = a(θ)·s − b(θ)·e: what it observed, and its exposure."""
        raise NotImplementedError

    def factors(self, theta: Array) -> tuple[Array, Array]:
        """a(θ) and b(θ)."""
        raise NotImplementedError

    def link(self, mean: Array) -> Array:
        """The θ at which b/a, the mean of s for each unit of e, is about `mean`."""
        raise NotImplementedError

    def allows(self, row: Batch) -> Array:
        return jnp.asarray(True)

    def start(self, rows: Rows) -> Array:
        """A constant θ near the root."""
        return rows.average(net_response(rows))

    def response(self, theta: Array) -> Array:
        """The inverse link: elementwise and increasing."""
        return theta

    def width(self, scale: Array, rows: Array, coefficients: int) -> Array:
        """The width of U's bend, from the geometric mean of the absolute residuals."""
        return scale

    def broadened(self, scale: Array, rows: Array, coefficients: int) -> Array:
        """For a spiky equation, the larger width at which the stored J is taken."""
        return self.width(scale, rows, coefficients)

    def crowding(self, rows: Array, coefficients: int) -> Array | float:
        """By how much J at a fit of so many coefficients overstates J at the truth."""
        return 1.0

    def steadiness(self, rows: Array) -> Array | float:
        """The degrees of freedom that each row in a window gives to a standard error."""
        return 1.0

    def trust_radius(self, theta: Array, width: Array) -> Array | float:
        """How far θ can move before a linearisation of U is poor."""
        return width if self.scaled else jnp.inf

    @property
    def reported(self) -> int:
        """How many of θ's components users see."""
        return self.dimension - self.nuisance

    @property
    def component_names(self) -> list[str]:
        return [str(k) for k in range(self.dimension)]

    @property
    def text_classes(self) -> tuple[Any, ...]:
        """If y may be a label, the labels. y is then a position among them."""
        return ()

    def arguments(self) -> dict[str, Any]:
        """Those of the public function that makes it. By default, its fields."""
        return {k: v for k, v in vars(self).items() if k not in ("dimension", "_kind")}

    @property
    def needs_pivoting(self) -> bool:
        return self.custom and not self.minimises and self.dimension > 1

    def __repr__(self) -> str:
        shown = (
            f"{name}={value:g}" if isinstance(value, jax.Array) else f"{name}={value!r}"
            for name, value in self.arguments().items()
            if not self.custom
            and not isinstance(value, jax.core.Tracer)
            and (
                value.ndim == 0
                if isinstance(value, jax.Array)
                else isinstance(value, str | list | int)
            )
        )
        return f"{self.name}({', '.join(shown)})"


def net_response(rows: Rows) -> Array:
    return rows.y if rows.offset is None else rows.y - rows.offset


def with_offset(theta: Array, rows: Rows) -> Array:
    """θ as the equation sees it: with the offset, and 1 at the rows that are left out."""
    if rows.offset is not None:
        first = jnp.arange(theta.shape[-1]) == 0
        theta = jnp.atleast_2d(theta) + rows.offset[:, None] * first[None]
    return jnp.where(rows.live[:, None], theta, 1) if theta.ndim == 2 else theta


def row_terms(
    equation: Equation, theta: Array, rows: Rows, width: Array | float, broad: Array | None = None
) -> tuple[Array, Array]:
    """U (rows × dimension) and J = −∂U/∂θ (rows × dimension × dimension), zero for rows left out.

    θ excludes the offset. It and `width` are given for each row, or once for all. J is
    taken at the width `broad`, if there is one.
    """
    if broad is not None:
        score, _ = row_terms(equation, theta, rows, width)
        return score, row_terms(equation, theta, rows, broad)[1]
    dimension, live, theta = equation.dimension, rows.live, with_offset(theta, rows)

    def at_row(theta: Array, row: Batch, width: Array) -> tuple[Array, Array]:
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
