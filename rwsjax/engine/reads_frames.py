"""The engine's view of a formula."""

from collections.abc import Callable, Iterator
from typing import Any

from ..data.batch import Batch
from .fit import Fit


class ReadsFrames:
    """What the verbs ask of a model whose batches are encoded data frames. All is on the host."""

    def encode(self, fit: Fit, frame: Any) -> tuple[Any, Fit, Batch]:
        """The model and the fit with room for a frame or one of `parts`, and its rows."""
        raise NotImplementedError

    def parts(self, source: Any, current: Callable[[], Any]) -> Iterator[Any]:
        """A source, one batch at a time. `current` gives the model as it then stands."""
        raise NotImplementedError

    def extent_of(self, source: Any) -> tuple[int | None, bool]:
        """Its rows, if they are known ahead, and whether it can be read again."""
        raise NotImplementedError

    def batch_of(self, part: Any) -> Batch:
        """A part's rows, with no room made for them."""
        raise NotImplementedError

    def identity(self, part: Any) -> Batch:
        """Numbers that tell a part from others, whatever the model has learned."""
        raise NotImplementedError

    def reconciled(self, fit: Fit, other: Any, added: Fit) -> tuple[Any, Fit, Fit]:
        """One model that has room for both, and both fits as its own."""
        raise NotImplementedError

    def points(self, data: Any, term: Any) -> tuple[dict[str, Any], int | None]:
        """x, z and the offset for `predict`, and the term's number."""
        raise NotImplementedError
