"""A temporary file that holds the rows of a source which cannot be read again."""

import contextlib
import pickle
import shutil
import tempfile
from collections.abc import Iterator
from typing import Any


class Spool:
    """Holds items in a file that has no name, so that no one else can open it, and it is gone
    however the process ends."""

    def __init__(self) -> None:
        self._file, self._items = tempfile.TemporaryFile(), 0  # noqa: SIM115
        self.dropped = ""
        """Why the spool no longer holds the items, if it does not."""

    def close(self) -> None:
        with contextlib.suppress(OSError):  # What could not be written is not wanted now.
            self._file.close()

    def add(self, item: Any) -> None:
        """Writes an item, or drops the spool if it would take over half of the free space."""
        if self.dropped:
            return
        data, folder = pickle.dumps(item, pickle.HIGHEST_PROTOCOL), tempfile.gettempdir()
        try:
            taken = self._file.tell()
            if 2 * (taken + len(data)) > taken + shutil.disk_usage(folder).free:
                raise OSError(f"they would take over half of the free space in {folder}")
            self._file.write(data)
            self._file.flush()
            self._items += 1
        except OSError as error:
            self.dropped = str(error)
            self.close()

    def items(self) -> Iterator[Any]:
        self._file.seek(0)
        return (pickle.load(self._file) for _ in range(self._items))
