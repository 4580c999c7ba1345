"""A state as plain named data, and back. The names are those of docs/file-format.md."""

import re
import zlib
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from .. import equations
from ..backend.floats import real
from ..backend.packing import pack
from ..engine import counts
from ..engine.crossed import CrossedTerms
from ..engine.layout import Layout
from ..engine.state import CONSTRUCTORS, Fit, Model, check_alike, check_limits
from ..engine.sums import Running
from ..equations.family import GOODNESS
from ..formulas.codebook import Codebook
from ..formulas.keys import Keys
from ..formulas.language.parsing import parse
from ..formulas.language.syntax import GRAMMAR
from ..formulas.model import blank_model, codebook_of, keeping_as, with_codebook
from ..local.schedules import Power
from ..regression.large_term import can_absorb
from ..rows.arguments import whole
from ..rows.extra import Form
from . import format_4
from .archive import Corrupt, Refused

_PREFIXES = {
    "stats.centre": "centre",
    "stats.running.total.": "sums/",
    "stats.running.rounding.": "rounding/sums/",
    "stats.whitening.": "frame/",
    "stats.tuning.": "setup/",
    "stats.audit.replicates.": "audit/replicates/",
    "stats.audit.": "audit/",
    "stats.effects.sums.": "levels/sums/",
    "stats.effects.": "levels/",
    "stats.review.": "review/",
    "stats.tables.": "tables/",
    "size.expected": "size/expected",
    "size.running.total.": "size/",
    "size.running.rounding.": "rounding/size/",
    "sample.": "kept/",
    "importance.": "importance/",
    "warming": "warmup/open",
    "strays": "warmup/strays",
    "unchecked": "solver/unchecked",
    "failed": "solver/failed",
    "counts": "counts",
}
"""From a leaf's place in the state to its name in a file."""

_FIELDS = {
    "pending_score": "drift",
    "residual_squares": "misfit",
    "log_residuals": "spread",
    "log_residual_weight": "spread_weight",
    "sufficient": "statistics",
    "sensitivity": "alarm",
    "matrix": "whitening",
    "noise_floor": "blur",
    "slot_offset": "seat",
}
"""The fields that files call by other names."""

_USER_FUNCTION = {"kind": "function"}


def describe(model: Model) -> dict[str, Any]:
    """Returns the public calls that make the model, and its codebook, as plain data."""

    def plain(value: Any) -> Any:
        if isinstance(value, Power):
            return {"kind": "power", "c": value.constant}
        return _USER_FUNCTION if callable(value) else value

    def call(name: str, arguments: dict[str, Any]) -> dict[str, Any]:
        each = {k: _as_tree(v) if _is_tree(k, v) else plain(v) for k, v in arguments.items()}
        return {"name": name, "arguments": each}

    learned = (
        {"learned": replace(book, invalid="").as_data()} if (book := codebook_of(model)) else {}
    )
    if model.layout.equation.custom:
        form = model.layout.equation.latest.form  # type: ignore[attr-defined]
        learned |= {"extra": {"room": model.layout.extra_room, "form": form and form.as_data()}}
    return learned | {
        "model": call(model.layout.name, model.arguments()),
        "equation": call(model.layout.equation.name, model.layout.equation.arguments()),
    }


def _is_tree(name: str, value: Any) -> bool:
    """Tells whether an argument is a pytree of the user's, whose structure no file can hold."""
    return name == "args" or (name == "start" and not hasattr(value, "shape") and value is not None)


def _as_tree(value: Any) -> dict[str, Any]:
    """Returns what a file has of such an argument: a checksum, by which `like` is compared."""
    numbers = b"".join(np.asarray(leaf, np.float32).tobytes() for leaf in jax.tree.leaves(value))
    return {"kind": "tree", "checksum": zlib.crc32(numbers)}


def rebuild(header: dict[str, Any], like: Model | None, keys: bytes) -> Model:
    """Makes the model that a header describes. `like` supplies the user's functions, and must
    match. `keys` is from `key_bytes`."""
    supplied = {} if like is None else like.arguments() | like.layout.equation.arguments()

    def restore_value(name: str, value: Any) -> Any:
        if value == _USER_FUNCTION:
            if not callable(supplied.get(name)):
                raise Refused(
                    f"was made with your own function as {name}, and functions are never "
                    "stored. Pass like=, a state from the same constructor call."
                )
            return supplied[name]
        if isinstance(value, dict) and value["kind"] == "tree":
            if _as_tree(supplied.get(name)) != value:
                raise Refused(f"was made with other values of {name} than the state given as like.")
            return supplied[name]
        if isinstance(value, dict):
            return Power(constant=jax.device_put(np.asarray(value["c"], real())))
        return np.asarray(value) if name == "ridge" else value  # Even at 0, it stays a leaf.

    def arguments(part: str) -> dict[str, Any]:
        return {
            name: restore_value(name, value) for name, value in header[part]["arguments"].items()
        }

    makers = {name: getattr(equations, name) for name in equations.__all__}
    for part, known in (("equation", makers), ("model", CONSTRUCTORS)):
        if header[part]["name"] not in known:
            raise Refused(
                f"has the {part} {header[part]['name']!r:.40}, which this rwsjax does not export. "
                "Load it with the version that saved it, or import the module that defines it."
            )
    equation = makers[header["equation"]["name"]](**arguments("equation"))
    make, book = CONSTRUCTORS[header["model"]["name"]], None
    if header["model"]["name"] == "formula":
        make, book = blank_model, _read_codebook(header, keys)
    model = check_limits(make(equation=equation, **arguments("model")))
    if book and book.large is not None and not can_absorb(equation):
        raise Corrupt("its equation cannot have a large term")
    if like is None:
        return with_codebook(model, book)
    like = keeping_as(with_codebook(like, None), model)
    # The file's numbers may have been rounded to float32 when it was written.
    stored, wanted = jax.tree.map(lambda leaf: np.asarray(leaf, header["precision"]), (model, like))
    try:
        check_alike(stored, wanted, "must hold the same model as the state given")
    except ValueError as error:
        raise Refused(error) from None
    extra = header.get("extra", {"room": 0, "form": None})
    like = jax.tree.map(lambda leaf: leaf.copy(), like)
    if like.layout.equation.custom:
        like = replace(
            like, layout=replace(like.layout, extra_room=whole("room", extra["room"], 0))
        )
        if extra["form"]:
            like.layout.equation.latest.form = Form.from_data(extra["form"])  # type: ignore[attr-defined]
    return with_codebook(like, book)


def key_bytes(model: Model) -> bytes:
    """Returns the tables of the large terms' keys, one after another."""
    tables = book.tables if (book := codebook_of(model)) else ()
    return b"".join(table.rows.astype("<i8").tobytes() for table in tables)


def _read_codebook(header: dict[str, Any], keys: bytes) -> Codebook | None:
    """Returns a formula's codebook, or None if it has seen no rows. Checks it, and the text."""
    book = Codebook.from_data(header["learned"]) if header.get("learned") else None
    grammar = book.grammar if book else 1 if header["version"] <= 3 else GRAMMAR
    if grammar not in range(1, GRAMMAR + 1):
        raise Corrupt("its grammar is unknown")
    specification = parse(header["model"]["arguments"]["text"], grammar)
    if book:
        rows = np.frombuffer(keys, "<i8").astype(np.int64).reshape(-1, 2 + len(book.anchored))
        if len(rows) != sum(len(own) for own in book.codings if isinstance(own, Keys)):
            raise Corrupt("its keys are not those of its codebook")
        book = book.with_tables(rows)
        book.check(specification)
        if (book.clock is None) != (header["model"]["arguments"].get("half_life") is None):
            raise Corrupt("its clock and its half-life disagree")
    return book


class _Unpacked(NamedTuple):
    total: Any
    rounding: Any


def _unpack_sums(fit: Fit) -> Any:
    """Returns the fit with each of its sums as a leaf of its own."""

    def unpack(node: Any) -> Any:
        if not isinstance(node, Running):
            return node
        return _Unpacked(node.total, node.rounding and node.rounding.unpack())

    return jax.tree.map(unpack, fit, is_leaf=lambda node: isinstance(node, Running))


def _name(place: Any) -> str:
    dotted = jax.tree_util.keystr(place, simple=True, separator=".")
    prefix = next(prefix for prefix in _PREFIXES if dotted.startswith(prefix))
    field = dotted.removeprefix(prefix)
    return _PREFIXES[prefix] + _FIELDS.get(field, field.replace(".summed.", ".").replace(".", "/"))


def named_sums(model: Model, fit: Fit) -> dict[str, Any]:
    """Returns the centre and the sums on which the estimate depends, as a file has them."""
    named = to_arrays(with_level_room(model, fit, spare=False)).items()
    sums = ((name, leaf) for name, leaf in named if name.startswith(("centre", "sums/")))
    left_out = (*GOODNESS, *format_4.LATER_SUMS)
    return {name: leaf for name, leaf in sums if name.removeprefix("sums/") not in left_out}


def with_level_room(model: Model, fit: Fit, *, spare: bool) -> Fit:
    """Returns the fit with the `spare` room for its large terms' levels, or as in a file
    without."""
    fit = replace(fit, stats=fit.stats.settled())
    if (effects := fit.stats.effects) is None:
        return fit
    counts, rooms = model.encoder.structure.level_counts, model.encoder.structure.level_rooms
    effects = effects.placed(list(map(slice, counts)), counts, rooms if spare else counts)
    return replace(fit, stats=replace(fit.stats, effects=effects))


def varying_lengths(arrays: dict[str, np.ndarray]) -> dict[str, int]:
    """Returns the length of each of a file's arrays that has an entry for each pair or key."""
    pattern = r"levels/pairs/.*|tables/.*(keys|sums)"
    return {name: len(own) for name, own in arrays.items() if re.fullmatch(pattern, name)}


def with_lengths(blanks: dict[str, np.ndarray], lengths: dict[str, Any]) -> dict[str, np.ndarray]:
    """Returns the blanks of a file's arrays, with those `varying_lengths`."""
    found = dict(blanks)
    for name in varying_lengths(blanks):
        shape = whole(name, lengths[name], 0, 2**40), *blanks[name].shape[1:]
        found[name] = np.broadcast_to(np.zeros((), blanks[name].dtype), shape)
    return found


def stored_layout(model: Model) -> Layout:
    """Returns a layout whose arrays have the sizes that they have in a file."""
    if not (large := model.layout.large):
        return model.layout
    counts = tuple(model.encoder.structure.level_counts)
    large = replace(large, rooms=counts) if isinstance(large, CrossedTerms) else large
    return replace(model.layout, large=replace(large, room=sum(counts)))


def to_arrays(fit: Fit) -> dict[str, np.ndarray]:
    """Returns a fit's arrays, by their names in a file."""
    arrays = {
        _name(place): np.asarray(leaf)
        for place, leaf in jax.tree.leaves_with_path(_unpack_sums(fit))
    }
    totals = zip(counts.NAMES, counts.to_integers(arrays.pop("counts")), strict=True)
    return arrays | {f"counts/{name}": np.asarray(total) for name, total in totals}


def from_arrays(layout: Layout, arrays: dict[str, np.ndarray]) -> Fit:
    """Makes a fit, in the current precision, from a file's arrays."""
    arrays = arrays | {
        "counts": counts.from_integers([arrays[f"counts/{n}"] for n in counts.NAMES])
    }

    def leaf(place: Any, blank: np.ndarray) -> np.ndarray:
        name = _name(place)
        value = arrays[name].astype(blank.dtype)
        # float64 has room for what float32 kept apart.
        rounding = arrays.get(f"rounding/{name}") if blank.dtype == np.float64 else None
        return value if rounding is None else value + rounding

    def repack(node: Any) -> Any:
        if not isinstance(node, _Unpacked):
            return node
        return Running(packed=pack(node.total), rounding=node.rounding and pack(node.rounding))

    filled = jax.tree.map_with_path(leaf, _unpack_sums(Fit.none(layout)))
    return jax.tree.map(repack, filled, is_leaf=lambda node: isinstance(node, _Unpacked))
