"""Writes zip archives of arrays atomically, and reads them without trusting their contents."""

import contextlib
import glob
import io
import math
import os
import stat
import struct
import time
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

PathLike = str | os.PathLike[str]

_MAX_DIRECTORY = 2**15
"""The most bytes that an archive's list of members may take. A state has under 100 members."""
_MAX_ARRAY_HEADER = 256
_MEMBER_OVERHEAD = 256
"""The most bytes that the zip format adds to a member, apart from its name."""
_END_RECORD, _LONG_END_RECORD = struct.Struct("<4s4H2LH"), struct.Struct("<4s36x2Q20x")
"""A zip file's last record, and the one that comes before it in a file of over 2 GiB."""

_WAITS = [0.01 * 2**k for k in range(9)]
"""The seconds to wait each time that a file cannot be replaced, which come to five in all."""


class Foreign(Exception):
    """The file is not an rwsjax archive."""


class Corrupt(Exception):
    """The file is truncated or inconsistent."""


def write_archive(
    path: PathLike, arrays: Mapping[str, np.ndarray], *, private: bool, compress: bool = True
) -> None:
    """Writes `arrays` to a temporary file, and then renames that to `path`.

    So a reader finds either the old file or the whole new one. A `private` file can be read only by
    its owner, and any other keeps the permissions of the old one.
    """
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {path}: the folder {target.parent} does not exist."
        )
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    old = target.stat() if target.exists() else None
    mode = 0o600 if private or old else 0o666
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old and not private:
                _copy_permissions(draft, old)
            (np.savez_compressed if compress else np.savez)(file, allow_pickle=False, **arrays)
            file.flush()
            os.fsync(file.fileno())
        _replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
    _sync_folder(target.parent)


def _replace(draft: Path, target: Path) -> None:
    """Renames a file. Windows refuses for as long as another process has the target open."""
    for seconds in _WAITS:
        with contextlib.suppress(PermissionError):
            return os.replace(draft, target)
        time.sleep(seconds)
    os.replace(draft, target)


def _copy_permissions(draft: Path, old: os.stat_result) -> None:
    """Gives `draft` the group, the owner and the permissions of the `old` file, as far as this user
    and this mount allow."""
    for owner in ((-1, old.st_gid), (old.st_uid, -1)) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            os.chown(draft, *owner)
    with contextlib.suppress(OSError):
        os.chmod(draft, stat.S_IMODE(old.st_mode))


def _sync_folder(folder: Path) -> None:
    """Flushes `folder` to disk where the system can, so that a rename survives a power cut."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def remove_drafts(path: PathLike) -> None:
    """Deletes the temporary files that interrupted calls of `write_archive` left for `path`."""
    target = Path(os.path.realpath(path))
    for draft in target.parent.glob(f".{glob.escape(target.name)}.????????.tmp"):
        draft.unlink(missing_ok=True)


class Archive:
    """An open archive. Nothing large is read until its size has been checked."""

    def __init__(self, file: BinaryIO) -> None:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise Foreign
        length = file.seek(0, io.SEEK_END)
        file.seek(max(length - _END_RECORD.size, 0))
        mark, *_, listing, start, comment = _END_RECORD.unpack(file.read().ljust(_END_RECORD.size))
        if mark != b"PK\x05\x06" or comment:
            raise Corrupt("it does not end as a zip file does")
        end = length - _END_RECORD.size
        file.seek(max(end - _LONG_END_RECORD.size, 0))
        mark, *long = _LONG_END_RECORD.unpack(
            file.read(_LONG_END_RECORD.size).ljust(_LONG_END_RECORD.size)
        )
        if mark == b"PK\x06\x06":
            (listing, start), end = long, end - _LONG_END_RECORD.size
        if listing > _MAX_DIRECTORY or start + listing != end:
            raise Corrupt("its list of arrays is too long or out of place")
        self._zip = zipfile.ZipFile(file)
        members = self._zip.infolist()
        self._members = {member.filename.removesuffix(".npy"): member for member in members}
        self._texts = {"header"}
        if "header" not in self._members:
            raise Foreign
        used = sum(m.compress_size + 2 * len(m.filename) + _MEMBER_OVERHEAD for m in members)
        if len(self._members) != len(members) or length > used:
            raise Corrupt("it holds bytes that belong to no array")

    def __contains__(self, name: str) -> bool:
        return name in self._members

    def text(self, name: str, most: int) -> bytes:
        """Returns the bytes of the uint8 array `name`, which may be up to `most`."""
        self._texts.add(name)
        if self._members[name].file_size > most + _MAX_ARRAY_HEADER:
            raise Corrupt(f"its {name} is too long")
        shape, dtype = self._read_shape_and_type(name)
        if dtype != np.uint8 or len(shape) != 1:
            raise Foreign
        return self._read(name).tobytes()

    def arrays(self, wanted: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Reads every array that is not a text, if their names, shapes and types match `wanted`."""
        if odd := sorted((self._members.keys() - self._texts) ^ wanted.keys()):
            raise Corrupt(f"it {'lacks' if odd[0] in wanted else 'should not hold'} {odd[0]!r:.60}")
        for name, blank in wanted.items():
            shape, dtype = self._read_shape_and_type(name)
            if shape != blank.shape or dtype.newbyteorder("=") != blank.dtype:
                raise Corrupt(
                    f"{name} is {dtype}{list(shape)}, not {blank.dtype}{list(blank.shape)}"
                )
        return {name: self._read(name) for name in wanted}

    def _read_shape_and_type(self, name: str) -> tuple[tuple[int, ...], np.dtype]:
        """Returns the shape and type in a member's .npy header, checked against its size."""
        member = self._members[name]
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise Corrupt(f"{name} is compressed in an unknown way")
        with self._zip.open(member) as file:
            start = io.BytesIO(file.read(_MAX_ARRAY_HEADER))
        if np.lib.format.read_magic(start) != (1, 0):
            raise Corrupt(f"{name} is not a plain array")
        shape, _, dtype = np.lib.format.read_array_header_1_0(start)
        size = start.tell() + math.prod(shape) * dtype.itemsize
        if size != member.file_size or member.compress_size > 1.01 * size + _MEMBER_OVERHEAD:
            raise Corrupt(f"the size of {name} does not match its shape")
        return shape, dtype

    def _read(self, name: str) -> np.ndarray:
        # Reading a member to its end verifies its checksum.
        with self._zip.open(self._members[name]) as file:
            return np.lib.format.read_array(file, allow_pickle=False)


@contextlib.contextmanager
def open_archive(path: PathLike) -> Iterator[Archive]:
    """Opens the archive at `path`, and turns any fault in it into a ValueError that names it.

    This also covers errors that are raised in the body of the `with` statement.
    """
    with open(path, "rb") as file:
        try:
            yield Archive(file)
        except Foreign:
            raise ValueError(
                f"{path} is not an rwsjax state file. Make one with rwsjax.save."
            ) from None
        except Refused as error:
            raise ValueError(f"{path} {error}") from None
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is cut off or corrupt ({error!s:.200}). Use an earlier copy."
            ) from error


class Refused(Exception):
    """The file is intact, but cannot be used as asked. The message is shown after its name."""


_DAMAGE = (
    Corrupt,
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)
