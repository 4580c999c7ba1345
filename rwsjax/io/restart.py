"""Going on from a checkpoint: from which state, and after which of the source's rows."""

from collections.abc import Iterator
from typing import Any

from ..engine import counts
from ..engine.state import State, open_state
from .archive import PathLike, remove_drafts
from .checkpoint import read
from .resuming import Match, Record, Recovery, fingerprint, trail_in
from .runs import Run


class Restart:
    """A checkpoint that exists, and the state that a run was given. `listed` says that the source
    can be read again."""

    def __init__(self, state: State, path: PathLike, resume: bool | None, listed: bool) -> None:
        self._state, self._path, self._resume, self._listed = state, path, resume, listed
        self.stored = read(path, state)
        self._trail, notes = trail_in(self.stored.header), self.stored.header.get("stream", {})
        self._taken: list[Any] = []
        self._holds = not listed
        remove_drafts(path)

        (model, given), held = open_state(state), self.stored.fit
        own = fingerprint(model, given)
        ahead = counts.to_integers(given.counts) - counts.to_integers(held.counts)
        self._is_stored = own == fingerprint(self.stored.model, held)
        is_start = own in notes.get("starts", ())
        if "first" in notes:  # Format 1 has no fingerprints.
            is_start = ahead[counts.NAMES.index("batches")] == -self._trail.batches
        # Such as the checkpoint's state, loaded and made to forget.
        self._is_later = resume is False and not is_start and bool((ahead >= 0).all())
        if not (self._is_stored or is_start or self._is_later):
            raise self._refusal("the run began from another state")
        self._starts = tuple(notes.get("starts", ())) or (own,)

    def hold(self, item: Any) -> None:
        """Keeps an item as the source gave it, until it is clear that it cannot be lost."""
        if self._holds:
            self._taken.append(item)

    def run(self, items: Iterator[Any]) -> tuple[Run, Iterator[Any]]:
        """Reads until it is clear whether the source repeats. Returns the run to go on with, and
        the items that it has yet to take. Any error holds the items that were taken."""
        try:
            return self._run(items)
        except BaseException as error:
            error.batches = self._taken  # type: ignore[attr-defined]
            raise
        finally:
            self._holds, self._taken = False, []

    def _base(self) -> State:
        return self._state if self._is_stored or self._is_later else self.stored.state()

    def _run(self, items: Iterator[Any]) -> tuple[Run, Iterator[Any]]:
        recovery = Recovery(self.stored, self._state, self._trail.batches)
        match = Match(self._trail, recovery)
        if self._resume is False or match.is_over:
            base = self._base()
            return Run.of(base, Record.new(self._starts[0], fingerprint(*open_state(base)))), items
        for item in items:
            match.take(item)
            if match.is_telling:  # The source has started again, so it can do so once more.
                self._holds, self._taken = False, []
            if match.is_over:
                break
        if not (match.seen.length or match.is_over):
            return Run.of(self._base()), items  # The source had no rows. The file stays as it is.
        if not match.is_whole:
            how = "differs within" if match.is_over else "ends after"
            raise self._refusal(f"the source {how} its first {match.seen.length:,} rows")
        # A queue's rows may begin like the checkpoint's by chance.
        is_rerun = not self._is_stored and (self._listed or match.ends_with_a_batch)
        if not (self._resume or match.is_telling or is_rerun):
            raise self._refusal("the source begins with its rows, but they may agree by chance")
        trail = match.seen._replace(batches=self._trail.batches)
        record = Record(trail, self._starts, recovery.firsts)
        return Run.of(recovery.state() or self._base(), record), match.rest(items)

    def _refusal(self, reason: str) -> ValueError:
        """Returns the error for a checkpoint that cannot be resumed, with the ways to go on."""
        message = (
            f"The checkpoint {self._path} was not made from this state and source, as far as can "
            f"be told: {reason}. It is left as it was. If the source's rows are all new, pass "
            "resume=False. To resume, pass resume=True with the same state, and the same rows in "
            "the same order: a query needs ORDER BY. To start again, delete the file."
        )
        if self._taken:
            message += f" This error's `batches` has the {len(self._taken):,} that were taken."
        return ValueError(message)
