"""States in files. docs/file-format.md describes the format."""

import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .core.model import Model
from .core.state import State, close, on_host, open_state
from .core.tree import real
from .records import describe, from_arrays, rebuild, to_arrays

FORMAT = "rwsjax state"
VERSION = 1

PathLike = str | os.PathLike[str]


def save(state: State, path: PathLike) -> None:
    """Write the state to one file, atomically: a reader finds the old file or the new one.

    Users' functions are not stored. During the warm-up, the file holds the rows seen so far.
    """
    write(state, path, {})


def load(path: PathLike, *, like: State | None = None) -> State:
    """Read a state written by `save` or `stream`, from this release or an earlier one.

    Args:
        like: a state from the same constructor call, even an empty one. It supplies the
            functions given to `from_score`, `from_loss`, `bandwidth` or `pull`.
    """
    return read(path, like)[0]


def write(state: State, path: PathLike, notes: dict[str, Any]) -> None:
    model, learned = on_host(state, "save")
    header = {"format": FORMAT, "version": VERSION, "precision": real().name} | describe(model)
    text = json.dumps(header | notes, default=lambda array: np.asarray(array).tolist())
    arrays = {"header": np.frombuffer(text.encode(), np.uint8)} | to_arrays(learned)

    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {path}: the folder {target.parent} does not exist."
        )
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez_compressed(file, allow_pickle=False, **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: PathLike, like: State | None) -> tuple[State, dict[str, Any]]:
    """The state and the file's header."""
    template = None if like is None else open_state(like)[0]
    header, arrays = _unzip(Path(path))
    if not isinstance(header.get("version"), int) or header["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {header.get('version')}, and this rwsjax reads up to "
            f"{VERSION}. Upgrade rwsjax."
        )
    if header.get("precision") == "float64" and real() != np.float64:
        raise ValueError(
            f"{path} holds a float64 state, which float32 would round. Call "
            'jax.config.update("jax_enable_x64", True) before loading it.'
        )
    try:
        model: Model = rebuild(header, template, str(path))
        return close(model, from_arrays(model, arrays)), header
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is corrupt: it lacks or misstates {error}.") from error


def _unzip(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    foreign = ValueError(f"{path} is not an rwsjax state file. Make one with rwsjax.save.")
    with path.open("rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        try:
            with zipfile.ZipFile(file) as archive:
                ours = "header.npy" in archive.namelist()
                if ours and archive.testzip():
                    raise zipfile.BadZipFile("a checksum does not match")
                arrays = {
                    name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name))
                    for name in (archive.namelist() if ours else ())
                }
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            ValueError,
            RuntimeError,
        ) as error:
            raise ValueError(
                f"{path} is cut off or corrupt ({error}). Use an earlier copy."
            ) from error
    try:
        header = json.loads(arrays.pop("header").tobytes())
    except (KeyError, ValueError):
        raise foreign from None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise foreign
    return header, arrays
