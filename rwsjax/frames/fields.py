"""From a formula's structure to the fields of `Terms`, which knows no text and no frame."""

import functools
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..models.terms.blocks import Columns, Lattices
from ..models.terms.penalties import Modes
from ..numerics.floats import real
from .codebook import HASHES, Codebook
from .contrasts import Contrasts
from .ranges import Range
from .structure import Structure

contrasts_of, _modes = functools.lru_cache(32)(Contrasts), functools.lru_cache(256)(Modes.of)


def fields_of(structure: Structure, *, clustered: bool) -> dict[str, Any]:
    layout, shape, contrasts = structure.layout, structure.shape, contrasts_of(structure)
    blocks = {term: k for k, (_, term) in enumerate(shape.blocks) if term}
    used = structure.lattices.used.astype(int).tolist()
    arrays = {
        "lattices": structure.lattices,
        "modes": tuple(map(_modes, layout.axes, used)),
        "contrasts": contrasts.matrix(),
        "peaks": contrasts.peaks(),
        "origin": np.asarray(structure.book.origin),
        "clusters": _cluster_table(structure.book) if clustered else None,
    }
    return {
        "features": layout.dense - 1,
        "layout": layout,
        "intercept": frozenset() in shape.components,
        "term_blocks": tuple(blocks.get(term) for term in shape.terms if term.variables),
        **jax.device_put(jax.tree.map(lambda leaf: np.array(leaf, real()), arrays)),
    }


def no_fields() -> dict[str, Any]:
    """Those of a constant alone."""
    return {
        "features": 0,
        "layout": Columns(1, (), ()),
        "intercept": True,
        "term_blocks": (),
        "lattices": Lattices(*np.zeros((4, 0), real())),
        "modes": (),
        "contrasts": np.ones((1, 1), real()),
        "peaks": np.ones((2, 1), real()),
        "origin": np.zeros((), real()),
        "clusters": None,
    }


def have_same_fields(old: Structure, new: Structure) -> bool:
    """Whether only the ends of some ranges differ, within the same knots."""

    def essence(structure: Structure) -> Any:
        codings = [
            (c.origin, c.unit, structure.knots(v)) if isinstance(c, Range) else c
            for v, c in enumerate(structure.book.codings)
        ]
        return replace(structure.book, codings=()), codings

    return essence(old) == essence(new)


def _cluster_table(book: Codebook) -> np.ndarray:
    hashes = np.full(book.groups, 2.0 * HASHES)
    hashes[: len(book.clusters or ())] = book.clusters or ()
    order = np.argsort(hashes)
    return np.stack([hashes[order], order])
