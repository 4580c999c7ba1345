"""Cuts a formula's source into the parts that go into a state as batches."""

import contextlib
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np

from ..engine.hosting import as_caller
from ..engine.state import Model
from ..rows.batch import Batch
from .encoding import Values
from .ranges import power_of_two
from .sources import Tap, frame_slabs, no_tap

_BATCH_NUMBERS, _BATCH_ROWS = 2**22, (2**16, 2**19)
"""A long frame is learned in batches of about this many numbers, and of rows in this range. Longer
batches need fewer refits, and one that holds the whole frame needs no second pass."""


class Part(NamedTuple):
    """Some rows of a slab, which go into a state as one batch."""

    values: Values
    slab: Values
    """These rows, and all the later ones of their slab."""
    foreseen: bool = False
    """Whether an earlier part has made room for the levels and ranges of `slab`."""

    @property
    def y(self) -> np.ndarray:
        return self.values.y

    def split(self, rows: int) -> tuple["Part", "Part"]:
        """Returns the first `rows` rows, and the rest."""
        rest = slice(rows, None)
        head = self._replace(values=self.values.take(slice(rows)))
        return head, Part(self.values.take(rest), self.slab.take(rest))


def read_slabs(source: Any, wanted: list[str], tap: Tap = no_tap) -> Generator[Any]:
    """Yields `frame_slabs`. The source is the user's code, so it runs with their settings."""
    slabs = frame_slabs(source, wanted, tap=tap)
    try:
        while True:
            with as_caller():
                slab = next(slabs, None)
            if slab is None:
                return
            yield slab
    finally:
        with as_caller():
            slabs.close()


def split_source(
    source: Any, current: Callable[[], Model], tap: Tap = no_tap
) -> Generator[Part | Batch]:
    """Reads a source one batch at a time. `current` gives the model as it then stands."""
    encoder, equation = current().encoder, current().layout.equation
    numbers = len(encoder.specification.variables) + len(encoder.roles) + equation.dimension**2
    most = int(np.clip(power_of_two(_BATCH_NUMBERS / numbers) / 2, *_BATCH_ROWS))
    slabs = read_slabs(source, encoder.wanted, tap)
    with encoder.locate_mistakes(), contextlib.closing(slabs):
        for slab in slabs:
            if isinstance(slab, Batch):
                yield slab
                continue
            values = current().encoder.read(slab, equation)
            for first in range(0, max(len(values.y), 1), most):
                rest = values.take(slice(first, None))
                yield Part(rest.take(slice(most)), rest, foreseen=first > 0)
