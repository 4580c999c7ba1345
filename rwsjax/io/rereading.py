"""A formula's source, as `fit` reads it again."""

import contextlib
import operator
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any

import jax

from ..backend.threads import behind
from ..engine.screen import screen
from ..engine.state import Model, State, open_state
from ..formulas.parts import Part, split_source
from ..formulas.sources import can_repeat, in_memory
from ..formulas.spool import Spool
from ..rows.batch import Batch
from ..rows.rows import Rows
from .passes import Changed
from .streaming import fold_items
from .trails import Contents

_HELD_ROWS = 2**20
"""Up to this many rows stay in memory between the passes that only add up, with their design."""


class Source:
    """Watches the first pass over some data, and then gives their rows again."""

    def __init__(self, data: Any, passes: int | None, progress: bool | None) -> None:
        self._data, self._progress = data, progress
        self.spool = None if passes == 1 or can_repeat(data) else Spool()
        """The copy of data that cannot be read again."""
        self.latest: Any = None
        """The last item of the first pass."""
        may_change = not (passes == 1 or self.spool or in_memory(data))
        self._first = Contents() if may_change else None
        self._rows = 0
        self._held: list[Rows] | None = None

    def close(self) -> None:
        if self.spool:
            self.spool.close()

    def watch(self, item: Part | Batch) -> None:
        """Takes note of an item of the first pass."""
        self.latest, self._rows = item, self._rows + len(item.y)
        if self._first:
            self._first.add(item)
        if self.spool:
            self.spool.add(item.values if isinstance(item, Part) else item)

    def _items(self, model: Model) -> Iterator[Part | Batch]:
        """Yields the items again, and raises `Changed` unless they had the same rows."""
        if self.spool:
            for item in self.spool.items():
                yield item if isinstance(item, Batch) else Part(item, item)
            return
        later, rows = Contents(), 0
        try:
            with contextlib.closing(split_source(self._data, lambda: model)) as items:
                for item in items:
                    rows += len(item.y)
                    if self._first:
                        later.add(item)
                    yield item
        except Exception as error:  # Each library has its own error for a source that is used up.
            cause = f"{type(error).__name__}: {error!s:.200}"
            raise Changed(f"The data could not be read again ({cause}).") from error
        if rows != self._rows:
            raise Changed(f"The data had {self._rows:,} rows, but {rows:,} when read again.")
        if self._first and self._first.checksum != later.checksum:
            raise Changed("The data had other rows when read again.")

    def learn(self, start: State) -> State:
        self._held = None
        # The first pass has made room for all the rows, and has judged their times.
        items = (
            i._replace(foreseen=True) if isinstance(i, Part) else i
            for i in self._items(start._model)
        )
        return fold_items(start, items, self._progress, self._rows)

    def add_up(self, state: State, fn: Callable[[Rows], Any]) -> Any:
        if self._held is not None:
            return sum_over(self._held, fn)
        model = open_state(state)[0]
        rows = screened(model, self._items(model))
        if self._rows <= _HELD_ROWS:
            self._held = list(rows)
            return sum_over(self._held, fn)
        return reduce(add, behind(fn, rows), None)


def screened(model: Model, items: Iterable[Part | Batch]) -> Iterable[Rows]:
    """Yields the rows of each item that has any, as a model with room for them would take them."""
    for item in items:
        batch = model.encoder.batch_to_learn(item.values) if isinstance(item, Part) else item
        if len(batch.y) and (rows := screen(model.layout, batch)[0]).count:
            yield rows


def add(a: Any, b: Any) -> Any:
    """Returns the sum of two trees of arrays, either of which may be None."""
    return b if a is None else a if b is None else jax.tree.map(operator.add, a, b)


def sum_over(batches: Iterable[Rows], fn: Callable[[Rows], Any]) -> Any:
    return reduce(add, map(fn, batches), None)
