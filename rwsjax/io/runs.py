"""A state while `stream` feeds it, with the batches that wait to go into it together."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from ..backend.packing import Packed, pack
from ..backend.trees import replace
from ..engine.feed import feed, group_size, stack_tables
from ..engine.screen import screen
from ..engine.state import Fit, Model, State, check_state
from ..engine.update import update
from ..formulas.growth import make_room
from ..formulas.parts import Part, identify
from ..rows.batch import Batch
from ..rows.tables import Shapes
from ..rows.transfer import padded_table
from .resuming import Record

_MOST_WAITING = 32


@dataclass(frozen=True, eq=False)
class Run:
    """A state's two parts, the batches that wait, and a record of them all.

    It changes by one assignment, so that an interrupt cannot part the state from its record.
    """

    model: Model
    fit: Packed[Fit]
    record: Record | None
    waiting: tuple[Any, ...] = ()

    @staticmethod
    def of(state: State, record: Record | None = None) -> "Run":
        model, fit = check_state(state)
        return (_FormulaRun if model.encoder else _CompiledRun)(model, fit, record)

    @property
    def state(self) -> State:
        return self.model.close(self.fit)

    def add(self, item: Any) -> "Run":
        """Returns the run with a batch, or with a part of a formula's source."""
        record = self.record
        record = record and record._replace(trail=record.trail.after(item, identify(item)))
        return replace(self._take(item), record=record)

    def _take(self, item: Any) -> Self:
        raise NotImplementedError

    def flush(self) -> Self:
        """Returns the run with all its batches in its state."""
        raise NotImplementedError


class _Form(NamedTuple):
    """The fields and the shape of a padded batch, and how many such go into the state together."""

    shapes: Shapes
    shape: tuple[int, ...]
    group: int


@dataclass(frozen=True, eq=False)
class _CompiledRun(Run):
    """Small batches wait, since calling compiled code costs more than their arithmetic."""

    form: _Form | None = None
    finish: Callable[[], Any] | None = None
    """If earlier batches are on their way into the state, what returns its fit with them."""

    def _take(self, item: Batch) -> Self:
        table, shapes = padded_table(item)
        form = _Form(shapes, table.shape, group_size(table))
        if (
            form != self.form
        ):  # It goes in at once, so that a wrong one raises before it is recorded.
            return replace(self.flush(), waiting=(table,), form=form).flush()
        run = replace(self, waiting=(*self.waiting, table))
        return run if len(run.waiting) < form.group else run._start()

    def _start(self) -> Self:
        """Returns the run with its waiting batches on their way. Only one call waits in JAX's
        queue, so that a fast source cannot fill the memory."""
        if not (self.waiting and self.form):
            return self
        stack, fit = stack_tables(self.waiting, self.form.group), self._settle().fit
        finish = feed(self.model.layout, fit, stack, len(self.waiting), self.form.shapes)
        return replace(self, fit=fit, waiting=(), finish=finish)

    def _settle(self) -> Self:
        """Returns the run once the batches that were on their way are in its state."""
        if self.finish is None:
            return self
        return replace(self, fit=jax.block_until_ready(self.finish()), finish=None)

    def flush(self) -> Self:
        return self._start()._settle()


class _FormulaRun(Run):
    """Batches wait only beside a large term whose sums just add up, since a copy of those can cost
    more than a batch. The sums are then copied once for them all."""

    def _take(self, item: Part | Batch) -> Self:
        run = self
        if isinstance(item, Part):
            run = self._with_room(item)
            item = run.model.encoder.batch_of(item.values)
        run.model.check_batch(item)
        layout, effects = run.model.layout, run.fit.unpack().stats.effects
        if effects is None or layout.solves_each_batch or _bytes(item) > _bytes(effects):
            return replace(run := run.flush(), fit=update(layout, run.fit, item))
        if len(item.y):
            screen(layout, jax.tree.map(lambda a: a[:1], item))  # A wrong batch raises now.
        # The source may fill its arrays again.
        run = replace(
            run, waiting=(*run.waiting, jax.tree.map(lambda a: np.array(a, order="K"), item))
        )
        return (
            run
            if _bytes(run.waiting) < _bytes(effects) and len(run.waiting) < _MOST_WAITING
            else run.flush()
        )

    def _with_room(self, part: Part) -> Self:
        """Returns the run with room for a part. Its batches go in first only if the sums move."""
        flushed = cache(self.flush)
        model, grown = make_room(self.model, lambda: flushed().fit, part)
        if grown:
            return replace(self, model=model, fit=grown, waiting=())
        return replace(flushed() if flushed.cache_info().currsize else self, model=model)

    def flush(self) -> Self:
        if not self.waiting:
            return self
        old, layout = self.fit.unpack(), replace(self.model.layout, in_place=True)
        effects: Any = old.stats.effects
        effects = replace(effects, sums=jax.tree.map(np.array, effects.sums))
        fit = pack(replace(old, stats=replace(old.stats, effects=effects)))
        for batch in self.waiting:
            fit = update(layout, fit, batch)
        return replace(self, fit=fit, waiting=())


def _bytes(tree: Any) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree))
