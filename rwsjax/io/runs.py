"""A state while `stream` feeds it."""

from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np

from ..backend.packing import Packed, pack
from ..backend.trees import replace
from ..engine import counts
from ..engine.queue import Queue
from ..engine.state import Fit, Model, State, check_state
from ..engine.update import update
from ..formulas.growth import make_room
from ..formulas.parts import Part
from ..rows.batch import Batch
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


@dataclass(frozen=True, eq=False)
class _CompiledRun(Run):
    """Its batches wait in a queue."""

    queue: Queue | None = None

    def _take(self, item: Batch) -> Self:
        return replace(self, queue=(self.queue or Queue.of(self.model, self.fit)).add(item))

    def flush(self) -> Self:
        if self.queue is None:
            return self
        queue = self.queue.flush()
        return replace(self, model=queue.model, fit=queue.fit, queue=queue)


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

    def flush(self) -> Self:
        fit = self.fit.unpack()
        return replace(self, fit=pack(replace(fit, stats=fit.stats.settled())))


def _read_only(leaf: Any) -> np.ndarray:
    """Returns a view of one of the caller's arrays, which must not change."""
    view = np.asarray(leaf).view()
    view.flags.writeable = False
    return view
