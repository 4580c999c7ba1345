"""The covariance of correlated slopes, by restricted or plain likelihood. It runs on the host.

With Ψ = ΛΛᵀ, a group whose own information is A has effects with the covariance φK given its rows,
where K = Λ(I + ΛᵀAΛ)⁻¹Λᵀ. That needs no inverse of Ψ, so a variance may be 0. The search is over
the triangle Λ, in coordinates in which the groups' mean A is the identity.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..backend.linalg import held_fixed, invert
from ..engine.blocks import Parts

_EXPLAINED = 1e-10
"""A direction of z with under this share of the largest information has none."""

_SAME = 1e-4
"""A direction has no variance if leaving it out adds under this to −2ℓ."""


class Shrunk(NamedTuple):
    """The groups' equations, solved at one Ψ."""

    kernel: Any
    """Each group's K."""
    means: Any
    """K·B, by which a group's effects follow β."""
    effects: Any
    """K·u, the effects at the centre of β."""
    log_determinant: float
    """Σ log|I + ΛᵀAΛ|"""

    @staticmethod
    def at(parts: Parts, root: Any) -> "Shrunk":
        inner = np.tensordot(np.tensordot(parts.own, root, (1, 0)), root, (1, 0)) + np.eye(
            root.shape[1]
        )
        inverse, logs = _invert_each(inner)
        kernel = np.tensordot(np.tensordot(inverse, root, (1, 1)), root, (1, 1))
        return Shrunk(kernel, kernel @ parts.border, times(kernel, parts.score), logs)

    def taken(self, parts: Parts) -> tuple[Any, Any, float]:
        """Returns what the effects take of β's information, of its score and of the deviance."""
        border = parts.border.reshape(-1, parts.border.shape[2])
        information = border.T @ self.means.reshape(border.shape)
        return information, self.effects.ravel() @ border, np.vdot(self.effects, parts.score)


def times(matrices: Any, vectors: Any) -> Any:
    return np.einsum("gij,gj->gi", matrices, vectors)


def _invert_each(matrices: Any) -> tuple[Any, float]:
    """Inverts many small positive matrices by sweeps, and sums their log-determinants."""
    work, logs = np.ascontiguousarray(matrices.transpose(1, 2, 0)), 0.0
    for k in range(len(work)):
        pivot, column = work[k, k].copy(), work[k] / work[k, k]
        work -= work[k][:, None] * column[None]
        work[k], work[:, k], work[k, k] = column, column, -1 / pivot
        logs += np.log(pivot).sum()
    return -work.transpose(2, 0, 1), logs


def whitening_of(parts: Parts, to_user: Any) -> Any:
    """Returns the matrix that takes the working z to columns which span the user's, and in which
    the groups' mean information is the identity."""
    span = np.linalg.qr(to_user.T)[0]
    sizes, axes = np.linalg.eigh(span.T @ parts.own.mean(0) @ span)
    used = sizes > _EXPLAINED * sizes.max(initial=0)
    return span @ axes[:, used] / np.sqrt(sizes[used])


def root_of(spread: Any) -> Any:
    """Returns a matrix Λ such that ΛΛᵀ is this one."""
    sizes, axes = np.linalg.eigh(spread)
    return axes * np.sqrt(sizes.clip(0))


def through_effects(parts: Parts, shrunk: Shrunk) -> Any:
    """Returns ∂Σlog|I + ΛᵀAΛ|/∂Ψ, for A held fixed."""
    return parts.own.sum(0) - np.tensordot(parts.own @ shrunk.kernel, parts.own, ((0, 2), (0, 1)))


class Criterion(NamedTuple):
    """−2 times the likelihood of Ψ, for a linearised fit whose coefficients follow Ψ."""

    parts: Parts
    score: Any
    information: Any
    """These two have the other terms' penalties."""
    free: Any
    loss: float
    spare: float | None
    """The degrees of freedom by which the loss measures the dispersion, or None if that is
    `phi`."""
    phi: float
    restricted: bool

    def __call__(self, root: Any) -> tuple[float, Any]:
        """Returns the criterion at Ψ = ΛΛᵀ, and its gradient in Λ."""
        parts, shrunk = self.parts, Shrunk.at(self.parts, root)
        information, score, gain = shrunk.taken(parts)
        left, score = (
            held_fixed(self.information - information, self.free),
            self.free * (self.score - score),
        )
        inverse = invert(left, sizes=np.where(self.free, self.information.diagonal(), 1))  # type: ignore[arg-type]
        step = inverse.matrix @ score
        loss = self.loss - gain - step @ score
        phi = self.phi if self.spare is None else max(loss, _EXPLAINED**2 * self.loss) / self.spare
        value = shrunk.log_determinant + (
            loss / phi if self.spare is None else self.spare * np.log(phi)
        )
        border = parts.border - parts.own @ shrunk.means
        errors = parts.score - times(parts.own, shrunk.effects) - border @ step
        gradient = through_effects(parts, shrunk) - errors.T @ errors / phi
        if self.restricted:
            kept = np.flatnonzero(inverse.kept & self.free)
            value += np.linalg.slogdet(left[np.ix_(kept, kept)])[1]
            border = border[..., kept]
            gradient -= np.tensordot(
                border @ inverse.matrix[np.ix_(kept, kept)], border, ((0, 2), (0, 2))
            )
        return value, 2 * gradient @ root


def minimise(
    criterion: Callable[[Any], tuple[float, Any]], start: Any, groups: int, near: float
) -> Any:
    """Returns the Λ at which a criterion is least, to about `near` standard errors."""
    from scipy.optimize import minimize  # It takes longer to import than a small fit does.

    lower = np.tril_indices(len(start))
    for _ in range(2):  # The second search is on the scale that the first has found.
        unit = root_of(start @ start.T + np.eye(len(start)) / 4) / np.sqrt(2 * groups)
        own = np.linalg.solve(unit, start)
        first = np.linalg.cholesky(own @ own.T + np.eye(len(own)) * groups / 1e3)

        def as_root(entries: Any, unit: Any = unit) -> Any:
            triangle = np.zeros_like(unit)
            triangle[lower] = entries
            return unit @ triangle

        def at(entries: Any, unit: Any = unit) -> tuple[float, Any]:
            value, gradient = criterion(as_root(entries))
            return value, (unit.T @ gradient)[lower]

        found = minimize(
            at, first[lower], jac=True, method="BFGS", options={"gtol": near, "maxiter": 200}
        )
        start = as_root(found.x)
        if np.abs(found.x - first[lower]).max() < np.sqrt(groups) / 4:
            break
    return start


def on_the_boundary(criterion: Callable[[Any], tuple[float, Any]], root: Any) -> Any:
    """Returns Λ without the directions whose variance is 0, which a search only comes near."""
    axes, sizes, _ = np.linalg.svd(root)
    root, least = axes * sizes, criterion(root)[0]
    for k in reversed(range(len(sizes))):
        fewer = root * (np.arange(len(sizes)) < k)
        if not criterion(fewer)[0] < least + _SAME:
            break
        root = fewer
    return root
