"""States in files. docs/file-format.md describes the format."""

import itertools
import json
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from ..backend.arrays import in_jax, is_on_host
from ..backend.floats import real
from ..engine.hosting import as_answer, hosted, hosted_for_formulas
from ..engine.pool import BOOKKEEPING
from ..engine.stacks import lanes_of, stack_shape, stacked
from ..engine.state import Fit, Model, State, check_concrete, model_of, open_state, to_device
from ..formulas.keys import MAX_LEVELS
from ..formulas.stand_ins import with_stand_ins
from . import format_1, format_2, format_4
from .archive import Archive, Corrupt, Foreign, PathLike, Refused, open_archive, write_archive
from .records import (
    describe,
    from_arrays,
    key_bytes,
    rebuild,
    stored_layout,
    to_arrays,
    varying_lengths,
    with_lengths,
    with_level_room,
)

FORMAT = "rwsjax state"
VERSION = 5

_MAX_HEADER = 2**22
"""The longest header, in bytes. Nearly all of a long one is the names of a formula's levels."""

_KEY_BYTES, _MOST_COMPRESSED = 16, 2**15
"""A level's key and cluster take the first number of bytes. The sums of more levels than the second
number would take long to compress, and gain little."""

Held = Literal["rows", "positions", "sums"]
"""What a file holds of the kept rows: all, where to find them in a source, or nothing."""


class Stored(NamedTuple):
    """What a file holds. If `held` is "positions", the sample's table has only its bookkeeping
    columns filled."""

    model: Model
    fit: Fit
    held: Held
    header: dict[str, Any]
    firsts: dict[int, int]
    """For "positions", the row of the source with which each batch that has a kept row began."""

    def state(self) -> State:
        """Returns the state. If the file has no rows, stand-ins take the place of the kept ones."""
        fit = _without_rows(self.fit) if self.held == "positions" else self.fit
        return self.model.close(
            to_device(fit if self.held == "rows" else with_stand_ins(self.model, fit))
        )


@hosted_for_formulas
def save(state: State, path: PathLike, *, rows: bool = False) -> None:
    """Writes a state, or a stack of them, to one file, atomically: a reader finds the old file or
    the new one.

    Users' functions are not stored. A file that holds rows, or sums for each level of a large term,
    is private to its owner. Any other keeps the permissions of the file that it replaces.

    Args:
        rows: whether the file holds the kept rows, so that a loaded state goes on bit for bit.
            Without them it gives the same estimate and errors, and goes on nearly as well.
    """
    write(state, path, "rows" if rows else "sums", {})


def load(path: PathLike, *, like: State | None = None) -> State:
    """Reads a state written by `save` or `stream`, from this release or an earlier one.

    Args:
        like: a state from the same constructor call, even an empty one. It supplies the
            functions given to `from_score`, `from_loss`, `bandwidth` or `pull`.
    """
    with open_archive(path) as archive:
        header = _parse_header(archive.text("header", _MAX_HEADER))
        is_formula = header["model"]["name"] == "formula"
    return (hosted(_load) if is_formula else _load)(path, like)


def _load(path: PathLike, like: State | None) -> State:
    lanes = _read_lanes(path, like)
    if not (stack := lanes[0].header.get("stack")):
        return lanes[0].state()
    return as_answer(stacked([lane.state() for lane in lanes], tuple(stack["shape"])))


def write(
    state: State, path: PathLike, held: Held, notes: dict[str, Any], firsts: Any = None
) -> None:
    """Writes a state with what `held` says of its kept rows, and with `notes` in its header. For
    "positions", `firsts` is as in `Stored`, and loses the batches that have no kept row."""
    check_concrete(state, "save")
    shape = stack_shape(state)
    lanes = [jax.device_get(open_state(lane)) for lane in lanes_of(state)]
    model, fit = lanes[0]
    if not (model.layout.keep or any(own.warming for _, own in lanes)):
        held = "sums"
    header = {"format": FORMAT, "version": VERSION, "precision": real().name, "holds": held}
    header |= describe(model) | notes | (_describe_stack(lanes, shape) if shape else {})
    each = [_arrays_to_write(own, fit, held) for own, fit in lanes]
    header |= {"lengths": lengths} if (lengths := varying_lengths(each[0])) else {}
    if len(text := _as_json(header)) > _MAX_HEADER:
        raise ValueError(
            "The names of this formula's levels, or the settings of this stack, are too long to "
            "save. Shorten them, or save fewer states together."
        )
    arrays = stacked(each, shape) if shape else each[0]
    texts = {"header": text.encode(), "keys": key_bytes(model)}
    if firsts:
        kept = fit.sample.position[: int(fit.sample.filled), 0] if held == "positions" else []
        for batch in firsts.keys() - set(np.unique(kept).tolist()):
            del firsts[batch]
        texts["firsts"] = np.array([*firsts.items()], "<i8").tobytes()
    arrays = {k: np.frombuffer(text, np.uint8) for k, text in texts.items() if text} | arrays
    has_rows = held == "rows" and "kept/table" in arrays and (notes or arrays["kept/filled"].any())
    compress = max([len(texts["keys"]) // _KEY_BYTES, *lengths.values()]) <= _MOST_COMPRESSED
    write_archive(
        path, arrays, private=bool(has_rows) or "keys" in arrays or bool(lengths), compress=compress
    )


def _as_json(data: Any) -> str:
    return json.dumps(data, default=lambda array: np.asarray(array).tolist())


def _describe_stack(lanes: list[tuple[Model, Fit]], shape: tuple[int, ...]) -> dict[str, Any]:
    """Returns the header's entry for a stack, with each lane's calls if their numbers differ."""
    each = [describe(model) for model, _ in lanes]
    if len({_as_json(own.pop("learned", None)) for own in each}) > 1:
        raise ValueError("The states of this stack have different levels. Save each on its own.")
    return {"stack": {"shape": shape, "lanes": each if len(set(map(_as_json, each))) > 1 else None}}


def _arrays_to_write(model: Model, fit: Fit, held: Held) -> dict[str, np.ndarray]:
    if held == "sums" and (model.layout.keep or fit.warming):
        fit = _without_rows(fit)
    return _trim(to_arrays(with_level_room(model, fit, spare=False)), held)


def _without_rows(fit: Fit) -> Fit:
    """Returns a fit with no kept rows. That ends its warm-up, unless it has had no rows at all."""
    return fit if fit.warming and not fit.size.rows > 0 else fit.without_rows()


def _trim(arrays: dict[str, np.ndarray], held: Held) -> dict[str, np.ndarray]:
    """Leaves out what a file is not to hold of the kept rows."""
    if held == "rows" or "kept/table" not in arrays:
        return arrays
    if held == "positions":
        return arrays | {"kept/table": arrays["kept/table"][:, : len(BOOKKEEPING)]}
    return {k: v for k, v in arrays.items() if k not in ("kept/table", "kept/position")}


def read(path: PathLike, like: State | None) -> Stored:
    """Reads the file of one state, of any format, and converts it to the current one."""
    stored, *_ = _read_lanes(path, like)
    if "stack" in stored.header:
        raise ValueError(f"{path} holds a stack of states, which cannot be a checkpoint.")
    return stored


def _read_lanes(path: PathLike, like: State | None) -> list[Stored]:
    """Does the work of `read`, for each state of a stack too."""
    likes: list[Any] = [None] if like is None else list(map(_template, lanes_of(like)))
    with open_archive(path) as archive:
        header = _parse_header(archive.text("header", _MAX_HEADER))
        if header["precision"] == "float64" and real() != np.float64:
            raise Refused(
                "holds a float64 state, which float32 would round. Call "
                'jax.config.update("jax_enable_x64", True) before loading it.'
            )
        keys = archive.text("keys", _most_key_bytes(header)) if "keys" in archive else b""
        stack, held = header.get("stack", {"shape": [], "lanes": None}), header.get("holds", "rows")
        calls = zip(stack["lanes"] or [{}], itertools.cycle(likes))
        models = [rebuild(header | own, template, keys) for own, template in calls]
        with in_jax(), jax.enable_x64(header["precision"] == "float64"):
            blanks = with_lengths(
                to_arrays(Fit.none(stored_layout(models[0]))), header.get("lengths", {})
            )
        firsts = (
            archive.text("firsts", 16 * len(blanks["kept/table"])) if "firsts" in archive else b""
        )
        found = held, header, dict(np.frombuffer(firsts, "<i8").reshape(-1, 2).tolist())
        shape = tuple(stack["shape"])
        whole = {
            name: np.broadcast_to(blank, shape + blank.shape) for name, blank in blanks.items()
        }
        arrays = _read_arrays(archive, header["version"], models[0], whole, held)
        if held == "positions" and "kept/table" in arrays:
            spare = blanks["kept/table"].shape[1] - len(BOOKKEEPING)
            arrays["kept/table"] = np.pad(arrays["kept/table"], ((0, 0), (0, spare)))
        lanes = []
        for index, model in zip(np.ndindex(shape), itertools.cycle(models)):
            _check_counts(own := {name: array[(*index, ...)] for name, array in arrays.items()})
            fit = with_level_room(model, from_arrays(stored_layout(model), own), spare=True)
            lanes.append(Stored(model, model.restore(fit, header["precision"]), *found))
        return lanes


def _most_key_bytes(header: dict[str, Any]) -> int:
    large = (coding for coding in header["learned"]["codings"] if coding["kind"] == "keys")
    return sum(_KEY_BYTES + 8 * len(own.get("anchored", ())) for own in large) * MAX_LEVELS


def _read_arrays(
    archive: Archive, version: int, model: Model, blanks: format_2.Arrays, held: Held
) -> format_2.Arrays:
    """Returns a file's arrays in today's format, whose `blanks` are given."""
    if version == VERSION:
        return blanks | archive.arrays(_trim(blanks, held))
    fourth = format_4.expected_arrays(blanks)
    second = format_2.expected_arrays(fourth)
    if version == 1:
        arrays = format_1.migrate(archive.arrays(format_1.expected_arrays(model, second)), second)
    else:
        arrays = archive.arrays(_trim(second if version == 2 else fourth, held))
    return format_4.migrate(format_2.migrate(arrays, fourth) if version <= 2 else arrays, blanks)


def _template(like: State) -> Model:
    """Returns the model of a state that a file must match. One of another kind is left unopened,
    since its array library is not the file's, and it will be refused."""
    model = model_of(like)
    return open_state(like)[0] if bool(model.encoder) == is_on_host() else model


def _parse_header(text: bytes) -> dict[str, Any]:
    """Returns a file's header, and refuses one that this release cannot read."""
    try:
        header = json.loads(text)
    except ValueError:
        raise Foreign from None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise Foreign
    if header.get("version") not in range(1, VERSION + 1):
        raise Refused(
            f"has format version {header.get('version')!r:.20}, and this rwsjax reads up to "
            f"{VERSION}. Upgrade rwsjax."
        )
    if header["precision"] not in ("float32", "float64"):
        raise Corrupt("its precision is unknown")
    if header.get("holds", "rows") not in ("rows", "positions", "sums"):
        raise Corrupt("it misstates what it holds")
    return header


def _check_counts(arrays: dict[str, np.ndarray]) -> None:
    if any(not 0 <= v < 2**61 for name, v in arrays.items() if name.startswith("counts/")):
        raise Corrupt("a count is out of range")
    if "kept/table" in arrays and not 0 <= arrays["kept/filled"] <= len(arrays["kept/table"]):
        raise Corrupt("it claims more rows than its table has")
