"""Making room in a formula's model for new rows, or for those of another state."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..backend.floats import real
from ..backend.packing import Packed, pack
from ..engine.algebra import forget
from ..engine.state import Fit, Model
from ..regression.terms import Terms
from ..rows.batch import Batch
from ..rows.warning import warn
from . import large
from .codebook import Codebook
from .encoder import READ_OTHERWISE, change_of_grammar
from .encoding import learn, rows_to_use
from .knots import Listed
from .model import codebook_of, keeping_as, with_codebook
from .parts import Part
from .placing import summed_rows, with_knots
from .reanchoring import anchored_like, with_anchored, without_anchors
from .regrowth import regrow
from .spellings import check_namings, check_spellings
from .strays import find_strays, unless_strays, with_strays
from .transfer import to_crossed, transfer


def encode(model: Model, fit: Packed[Fit], frame: Any) -> tuple[Model, Packed[Fit], Batch]:
    """Returns the model and the fit with room for a frame, and its rows encoded."""
    values = model.encoder.read(frame, model.layout.equation)
    model, fit = make_room(model, fit, Part(values, values))
    return model, fit, model.encoder.batch_to_learn(values)


def make_room(model: Model, fit: Packed[Fit], part: Part) -> tuple[Model, Packed[Fit]]:
    """Returns the model with room for a part's slab, and the fit to match."""
    if part.foreseen:
        return model, fit
    encoder, slab, equation = model.encoder, part.slab, model.layout.equation
    usable = rows_to_use(encoder.specification, equation, slab)
    if encoder.fading and slab.time is not None:
        times = slab.time.values[usable]
        model, fit = unless_strays(model, fit, times)
        size, old = fit.unpack().size, codebook_of(model)
        far = find_strays(times, old and old.clock, max(size.rows, size.expected))
        usable[usable] = ~far
    chosen = large.choose_large(model, fit, large.rows_of(slab, usable))
    model, fit = make_large(model, fit, chosen)
    old = codebook_of(model)
    book = learn(encoder.specification, equation, old, slab, usable, chosen)
    if encoder.fading and book and book.clock:
        encoder.fading.check_rows(old and old.clock, book.clock, times)
        book = with_strays(book, encoder.fading, times, far)
    if book and book != old:
        check_spellings(book, encoder.specification, encoder.cluster_columns)

        def rows_of(v: int) -> list[Any]:
            return [*summed_rows(model, fit.unpack(), v), Listed(slab.variables[v].values[usable])]

        book = with_knots(
            encoder.specification, book, rows_of, [model.encoder.structure] * bool(old)
        )
    return _grow(model, fit, book)


def make_large(
    model: Model, fit: Packed[Fit], chosen: tuple[int, ...]
) -> tuple[Model, Packed[Fit]]:
    """Does the same as `make_room`, to make these variables those of the large terms."""
    if (book := codebook_of(model)) is None or book.absorbed == chosen:
        return model, fit
    if chosen[1:] and book.large not in chosen:
        model, fit = make_large(model, fit, chosen[:1])
    model, fit = without_anchors(model, fit)
    if chosen[1:]:
        new = with_codebook(model, large.with_crossed(model, chosen))
        return new, to_crossed(model, fit, new)
    new = with_codebook(model, large.with_large(model, fit, next(iter(chosen), None)))
    return new, transfer(model, fit, new)


def _grow(model: Model, fit: Packed[Fit], book: Codebook | None) -> tuple[Model, Packed[Fit]]:
    """Does the same as `make_room`, for everything in the codebook, and at its time."""
    old = model.encoder.structure
    if book is None or (old and old.book == book):
        return model, fit
    new = with_codebook(model, book, old)
    if old is None:
        return new, pack(replace(Fit.none(new.layout), counts=fit.unpack().counts))
    if old.book.clock and book.clock and (share := old.book.clock.share_at(book.clock)) < 1:
        fit = forget(model.layout, fit, np.array(share, real()))  # type: ignore[arg-type]
    before, after = cast(Terms, model.layout), cast(Terms, new.layout)
    return new, regrow(old, before, fit, new.encoder.structure, after)


def with_room_for_rows(
    model: Model, packed: Packed[Fit], other: Model
) -> tuple[Model, Packed[Fit]]:
    """Returns a state of least squares that keeps no rows as one that keeps as many as another."""
    if dict(model.settings)["keep"] or (wider := keeping_as(model, other)) is model:
        return model, packed
    fit, empty = packed.unpack(), Fit.none(wider.layout)
    sample = fit.sample.with_room(len(empty.sample))  # type: ignore[union-attr, arg-type]
    return wider, pack(replace(fit, sample=sample, importance=empty.importance))


def reconcile(
    model: Model, fit: Packed[Fit], other: Model, added: Packed[Fit]
) -> tuple[Model, Packed[Fit], Packed[Fit]]:
    """Returns one model that has room for the rows of two, and both their fits as its own."""
    if model.encoder.fading and (ours := codebook_of(model)) and (theirs := codebook_of(other)):
        rows = fit.unpack().size.rows, added.unpack().size.rows
        model, fit = unless_strays(model, fit, [], theirs.clock, rows[1])
        other, added = unless_strays(other, added, [], ours.clock, rows[0])
    ours, theirs = codebook_of(model), codebook_of(other)
    book = ours or theirs
    if ours and theirs and ours != theirs:
        _check_grammars(ours, theirs, model.encoder.text)
        cluster = model.encoder.cluster_columns
        if ours.naming != theirs.naming:
            check_namings(max(ours, theirs, key=lambda own: own.naming), cluster)
        chosen = large.choose_large(model, fit, large.levels_of(other, added))
        chosen = theirs.absorbed if theirs.absorbed[1:] else chosen
        model, fit = make_large(model, fit, chosen)
        other, added = make_large(other, added, chosen)
        anchored = tuple(sorted({*model.encoder.book.anchored, *other.encoder.book.anchored}))
        model, other = with_anchored(model, anchored), with_anchored(other, anchored)
        book = model.encoder.book.join(other.encoder.book, model.encoder.specification)
        if anchored:
            other, added = anchored_like(other, added, book)
            book = book.join(
                other.encoder.book, model.encoder.specification
            )  # It may reach further.
        check_spellings(book, model.encoder.specification, cluster)
        both = (model, fit.unpack()), (other, added.unpack())
        book = with_knots(
            model.encoder.specification,
            book,
            lambda v: [rows for part in both for rows in summed_rows(*part, v)],
            [own.encoder.structure for own, _ in both],
        )
        if model.encoder.fading:
            model.encoder.fading.check_merge(ours.clock, theirs.clock)
    model, fit = _grow(model, fit, book)
    return model, fit, _grow(other, added, codebook_of(model))[1]


def _check_grammars(ours: Codebook, theirs: Codebook, text: str) -> None:
    """Checks a merge of two states that were begun under different versions of the grammar. Raises
    a ValueError if `text` changed its meaning, and warns if only its comparisons of times may have.
    """
    change = ours.grammar != theirs.grammar and change_of_grammar(text)
    began = f"One of these states was begun by rwsjax 0.2, which {change}."
    if change == READ_OTHERWISE:
        raise ValueError(f"{began} So they cannot be merged: fit its rows again.")
    if change:
        warn(f"{began} If the formula compares times that have a zone, fit its rows again.")
