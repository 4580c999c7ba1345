"""A state while `stream` feeds it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from ..backend.packing import Packed
from ..backend.trees import replace
from ..engine import counts
from ..engine.binding import bind, with_form, with_room_for
from ..engine.feed import feed, group_size, stack_tables
from ..engine.state import Fit, Model, State, check_state
from ..engine.update import update
from ..formulas.growth import make_room
from ..formulas.parts import Part
from ..rows.batch import Batch
from ..rows.tables import Shapes
from ..rows.transfer import padded_table
from .resuming import Record


@dataclass(frozen=True, eq=False)
class Run:
    """A state's two parts, and for a checkpoint a record of its batches.

    It changes by one assignment, so that an interrupt cannot part the state from its record.
    """

    model: Model
    fit: Packed[Fit]
    record: Record | None
    batches: int
    """The state's count of batches, with any that wait."""

    @staticmethod
    def of(state: State, record: Record | None = None) -> "Run":
        model, fit = check_state(state)
        batches = counts.by_name(fit.unpack().counts)["batches"] if record else 0
        if model.encoder:
            return _FormulaRun(model, jax.tree.map(_read_only, fit), record, batches)
        return _CompiledRun(model, fit, record, batches)

    @property
    def state(self) -> State:
        return self.model.close(self.fit)

    def add(self, item: Any) -> "Run":
        """Returns the run with a batch, or with a part of a formula's source."""
        if record := self.record:
            record.firsts[self.batches % counts.WORD] = record.trail.length
        return replace(
            self._take(item), record=record and record.after(item), batches=self.batches + 1
        )

    def _take(self, item: Any) -> Self:
        raise NotImplementedError

    def flush(self) -> Self:
        """Returns the run with all its batches in its state."""
        return self


class _Form(NamedTuple):
    """The fields and the shape of a padded batch, and how many such go into the state together."""

    shapes: Shapes
    shape: tuple[int, ...]
    extra: Any
    group: int


@dataclass(frozen=True, eq=False)
class _CompiledRun(Run):
    """Small batches wait, since calling compiled code costs more than their arithmetic."""

    waiting: tuple[np.ndarray, ...] = ()
    form: _Form | None = None
    finish: Callable[[], Any] | None = None
    """If earlier batches are on their way into the state, what returns its fit with them."""

    def _take(self, item: Batch) -> Self:
        layout, flat = bind(self.model.layout, item)
        table, shapes = padded_table(flat)
        form = _Form(shapes, table.shape, layout.equation.form, group_size(table))
        # A new form goes in at once, so that a wrong one raises before it is recorded.
        if form != self.form:
            run = self.flush()
            model, fit = with_room_for(run.model, run.fit, item)
            return replace(run, model=model, fit=fit, waiting=(table,), form=form).flush()
        run = replace(self, waiting=(*self.waiting, table))
        return run if len(run.waiting) < form.group else run._start()

    def _start(self) -> Self:
        """Returns the run with its waiting batches on their way. Only one call waits in JAX's
        queue, so that a fast source cannot fill the memory."""
        if not (self.waiting and self.form):
            return self
        stack, fit = stack_tables(self.waiting, self.form.group), self._settle().fit
        layout = with_form(self.model.layout, self.form.extra)
        finish = feed(layout, fit, stack, len(self.waiting), self.form.shapes)
        return replace(self, fit=fit, waiting=(), finish=finish)

    def _settle(self) -> Self:
        """Returns the run once the batches that were on their way are in its state."""
        if self.finish is None:
            return self
        return replace(self, fit=jax.block_until_ready(self.finish()), finish=None)

    def flush(self) -> Self:
        return self._start()._settle()


class _FormulaRun(Run):
    """With no checkpoint, nobody sees the states between the batches, even after an interrupt. So
    a large term's sums change in place, since a copy of them can cost more than a batch."""

    def _take(self, item: Part | Batch) -> Self:
        model, fit = self.model, self.fit
        if isinstance(item, Part):
            model, fit = make_room(model, fit, item)
            item = model.encoder.batch_to_learn(item.values)
        model.check_batch(item)
        layout = model.layout
        layout = replace(layout, in_place=True) if layout.large and not self.record else layout
        return replace(self, model=model, fit=update(layout, fit, item))


def _read_only(leaf: Any) -> np.ndarray:
    """Returns a view of one of the caller's arrays, which must not change."""
    view = np.asarray(leaf).view()
    view.flags.writeable = False
    return view
