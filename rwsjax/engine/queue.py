"""Batches that wait for a state of arrays, outside a transformation.

Calling compiled code costs more than the arithmetic of a hundred rows, and each call copies the
kept rows. So small batches go in as a group. No bit of the result depends on where a group ends.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from ..backend.arrays import in_jax
from ..backend.packing import Packed, pack
from ..backend.programs import program
from ..backend.trees import replace
from ..rows.batch import Batch
from ..rows.tables import Shapes
from ..rows.transfer import aligned_zeros, padded_table
from . import counts
from .algebra import rewind
from .binding import bind, with_form, with_room_for
from .feed import feed
from .state import Fit, Model

_GROUP_BYTES, _GROUP_BATCHES = 2**20, 32
"""A group has at most this many bytes and batches."""

_PIECE = 2**18
"""A batch that is too long for its layout goes in this many rows at a time."""


class _Form(NamedTuple):
    """The fields and the shape of a padded batch, and how many such make a group."""

    shapes: Shapes
    shape: tuple[int, ...]
    extra: Any
    group: int


@dataclass(frozen=True, eq=False)
class Queue:
    """A state's two parts, and the batches that are not yet in them."""

    model: Model
    fit: Packed[Fit]
    double: bool
    """Whether JAX was set to float64."""
    waiting: tuple[np.ndarray, ...] = ()
    form: _Form | None = None
    finish: Callable[[], Any] | None = None
    """If earlier batches are on their way into the state, what returns its fit with them."""

    @staticmethod
    def of(model: Model, fit: Packed[Fit]) -> "Queue":
        return Queue(model, fit, bool(jax.enable_x64.value))

    def add(self, batch: Batch) -> "Queue":
        """Returns the queue with a copy of one more batch."""
        if len(batch.y) > self.model.layout.longest_batch:
            return _add_in_pieces(self.flush(), batch)
        layout, flat = bind(self.model.layout, batch)
        table, shapes = padded_table(flat)
        group = max(1, min(_GROUP_BATCHES, _GROUP_BYTES // table.nbytes))
        # A new form goes in at once, so that a wrong one raises now.
        if (form := _Form(shapes, table.shape, layout.equation.form, group)) != self.form:
            done = self.flush()
            model, fit = with_room_for(done.model, done.fit, batch)
            return replace(done, model=model, fit=fit, waiting=(table,), form=form).flush()
        queue = replace(self, waiting=(*self.waiting, table))
        return queue if len(queue.waiting) < group else queue._start()

    def _start(self) -> "Queue":
        """Returns the queue with its waiting batches on their way. Only one call waits in JAX's
        own queue, so that a fast source cannot fill the memory."""
        if not (self.waiting and self.form):
            return self
        stack, fit = _stack(self.waiting, self.form.group), self._settle().fit
        layout = with_form(self.model.layout, self.form.extra)
        finish = feed(layout, fit, stack, len(self.waiting), self.form.shapes)
        return replace(self, fit=fit, waiting=(), finish=finish)

    def _settle(self) -> "Queue":
        """Returns the queue once the batches that were on their way are in its fit."""
        if self.finish is None:
            return self
        return replace(self, fit=jax.block_until_ready(self.finish()), finish=None)

    def flush(self) -> "Queue":
        """Returns the queue with all its batches in its fit."""
        return self._start()._settle()

    def result(self) -> Packed[Fit]:
        """Returns the fit after all the batches, in buffers that the queue does not use, so that
        they can be donated. It may be called under any transformation or setting."""
        with in_jax(), jax.core.eval_context(), jax.enable_x64(self.double):
            return self.flush().fit if self.waiting else _copy(self.flush().fit)


def _add_in_pieces(queue: Queue, batch: Batch) -> Queue:
    """Adds a long batch in fixed memory. An empty state is first fitted to evenly spread rows, and
    rewound. The pieces then make one exact Newton step, at the bandwidth of all their rows."""
    before, pieces = queue.fit.unpack(), -(-len(batch.y) // _PIECE)
    if before.warming and not before.size.rows:
        queue = queue.add(jax.tree.map(itemgetter(slice(0, None, pieces)), batch)).flush()
        pilot = queue.fit.unpack()
        size = replace(pilot.size, expected=counts.as_float(pilot.counts, "rows") * pieces)
        rewound = rewind(queue.model.layout, pack(replace(pilot, size=size)), None).unpack()
        queue = replace(queue, fit=pack(replace(rewound, counts=before.counts)))
    for first in range(0, len(batch.y), _PIECE):
        queue = queue.add(jax.tree.map(itemgetter(slice(first, first + _PIECE)), batch)).flush()
    return replace(queue, fit=_as_one_batch(queue.fit, before.counts, before.size.expected, pieces))


@program(light=True)
def _as_one_batch(packed: Packed[Fit], before: Any, expected: Any, pieces: int) -> Packed[Fit]:
    """Returns the fit with its last `pieces` counted as one batch. Before them, it had these counts
    and `expected` rows."""
    fit, first = packed.unpack(), counts.low_word(before, "batches")
    if sample := fit.sample:
        later = (sample.position[:, :1] - first).clip(0)
        sample = replace(
            sample, position=sample.position + later * np.array([-1, _PIECE], np.int32)
        )
    size = replace(fit.size, expected=fit.size.expected * (expected > 0))
    tally = counts.add(fit.counts, counts.of(batches=1 - pieces))
    return pack(replace(fit, sample=sample, size=size, counts=tally))


@program(light=True)
def _copy(fit: Packed[Fit]) -> Packed[Fit]:
    return jax.tree.map(lambda leaf: leaf.copy(), fit)


def _stack(tables: Sequence[np.ndarray], group: int) -> np.ndarray:
    """Stacks padded batches of one shape, with empty ones after them up to `group`."""
    if group == 1:
        return tables[0][None]
    stack = aligned_zeros((group, *tables[0].shape), tables[0].dtype)
    np.stack(tables, out=stack[: len(tables)])
    return stack
