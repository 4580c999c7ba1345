"""The levels of a factor, to which new ones are added as the stream brings them.

A level's code is its position in the order of arrival. Codes never change, so an encoded batch
stays valid. The order that users see is computed separately, by `Levels.order`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..rows.warning import warn
from .columns import Column
from .labels import as_number, fold, name_of
from .language.parsing import MAX_COEFFICIENTS

LONGEST_NAME = 10_000
"""The most characters in the name of a level. Each label of an interaction repeats it."""


@dataclass(frozen=True)
class Levels:
    """The levels of one factor that have been seen so far. A level's code indexes `names`."""

    names: tuple[str, ...] = ()
    ranks: tuple[int | None, ...] = ()
    """Each level's position among the declared categories, or None if those add no order."""
    numeric: bool = False
    """Whether some rows came as numbers or booleans. Then 1, 1.0 and "1" are one level."""
    floats: bool = True
    """Whether every row came as a float, in which case the level 1 is shown as 1.0."""
    texts: tuple[str, ...] = ()
    """If the factor is `numeric`, the numbers that have also come as text, as they were spelt."""
    ordered: bool = False
    """Whether some rows came as an ordered categorical."""

    def __len__(self) -> int:
        return len(self.names)

    def is_valid(self) -> bool:
        """Tells whether the fields, which may come from a file, are ones that rows could have
        given."""
        return (
            all(type(name) is str for name in (*self.names, *self.texts))
            and all(rank is None or type(rank) is int for rank in self.ranks)
            and 0 < len(self) == len(self._by_name) == len(self.ranks)
        )

    @cached_property
    def _by_name(self) -> dict[str, int]:
        return {name: code for code, name in enumerate(self.names)}

    @cached_property
    def _by_value(self) -> dict[Any, int]:
        """Maps the numeric value of a name to its code. If names share a value, the first wins."""
        values = {as_number(name): code for name, code in reversed(self._by_name.items())}
        values.pop(None, None)
        return values

    def code(self, label: Any) -> int:
        """Returns the code of the level `label`, or −1 if it has not been seen."""
        found = self._by_name.get(name_of(label))
        if found is None and (self.numeric or not isinstance(label, str)):
            found = self._by_value.get(as_number(label))
        return -1 if found is None else found

    def codes(self, column: Column) -> np.ndarray:
        """Returns each row's code as a float: −1 for an unseen level, and NaN where missing."""
        assert column.labels is not None
        table = np.full(len(column.labels) + 1, np.nan)
        few = len(column.labels) <= len(self) + 1
        for code in range(len(column.labels)) if few else column.present():
            table[code] = self.code(column.labels[code])
        return table[column.values]

    def extend(self, column: Column, *, grouping: bool = False) -> "Levels":
        """Returns these levels followed by any new ones that occur in `column`. A `grouping` is
        that of an `re` or an `fe`."""
        assert column.labels is not None
        present = column.present().tolist()
        if len(present) > MAX_COEFFICIENTS + 1:
            raise (not_large if grouping else too_many)(column.name, len(present))
        labels, ranks = [column.labels[code] for code in present], [None] * len(present)
        if (longest := max(map(len, map(str, labels)), default=0)) > LONGEST_NAME:
            raise ValueError(
                f"{column.name} is a factor, but holds a text of {longest:,} characters, and a "
                f"level may have {LONGEST_NAME:,}. If it came from a CSV file, look for a quote "
                "that is never closed."
            )
        if column.declared and list(column.labels) != sorted(column.labels, key=_numbers_first):
            ranks = present
        numeric = not all(isinstance(label, str) for label in labels)
        floats = all(isinstance(label, float) for label in labels)
        grown = self._append(labels, ranks, numeric, floats)
        grown = grown._with_texts(column.name, self, labels)._ordered_if(column.ordered)
        grown._warn_of_lookalikes(column.name, len(self))
        return grown

    def merge(self, other: "Levels", name: str) -> "Levels":
        """Returns these levels followed by any new ones in `other`. `name` is for warnings."""
        grown = self._append(other.names, other.ranks, other.numeric, other.floats)
        grown = grown._with_texts(name, self, other.texts if other.numeric else other.names)
        grown = grown._ordered_if(other.ordered)
        grown._warn_of_lookalikes(name, len(self))
        return grown

    def _ordered_if(self, ordered: bool) -> "Levels":
        return replace(self, ordered=True) if ordered and not self.ordered else self

    def _append(
        self, labels: Sequence[Any], ranks: Sequence[Any], numeric: bool, floats: bool
    ) -> "Levels":
        """Appends the `labels` that are new, and fills in any `ranks` that were unknown.

        `numeric` and `floats` describe `labels`, as the fields of those names describe the levels.
        """
        flags = {"numeric": self.numeric or numeric, "floats": self.floats and floats}
        known = self if vars(self).items() >= flags.items() else replace(self, **flags)  # type: ignore[arg-type]
        names, places, new = list(self.names), list(self.ranks), {}
        for label, rank in zip(labels, ranks, strict=True):
            value = as_number(label) if known.numeric else None
            key = name_of(label) if value is None else value
            if (code := known.code(label)) < 0:
                if key not in new:
                    new[key] = len(names)
                    names.append(name_of(label))
                    places.append(rank)
            elif places[code] is None:
                places[code] = rank
        if not new and tuple(places) == self.ranks:
            return known
        return replace(known, names=tuple(names), ranks=tuple(places))

    def _with_texts(self, column: str, before: "Levels", labels: Sequence[Any]) -> "Levels":
        """Returns the levels with any new `texts`. Raises if two are of one number, since the rows
        that came as that number could have been either."""
        if not self.numeric:
            return self
        spelt: dict[Any, str] = {}
        for text in (*(before.texts if before.numeric else before.names), *labels):
            value = as_number(text) if isinstance(text, str) else None
            if value is not None and spelt.setdefault(value, text) != text:
                raise mixed_types(column, f"text such as {spelt[value]!r:.60} and {text!r:.60}")
        return (
            self if (texts := tuple(spelt.values())) == self.texts else replace(self, texts=texts)
        )

    def _warn_of_lookalikes(self, column: str, old: int) -> None:
        """Warns if a new level differs from an earlier one only in case, spaces or encoding.

        The new levels are those with a code of `old` or more.
        """
        if len(self) == old:
            return
        first: dict[Any, str] = {}
        for code, name in enumerate(self.names):
            twin = first.setdefault(_likeness(name), name)
            if code >= old and twin != name:
                warn(
                    f"{column} has the levels {twin!r:.60} and {name!r:.60}, which differ only by "
                    "case, spaces, a full stop or encoding. They are kept apart: clean the column "
                    "if they are one."
                )
                return

    @cached_property
    def _numbers(self) -> list[Any] | None:
        """The levels as numbers, or None unless the factor is `numeric` and each is a number."""
        values = [as_number(name) for name in self.names]
        return values if self.numeric and None not in values else None

    @cached_property
    def order(self) -> list[int]:
        """The codes in display order: declared categories first, then the rest sorted."""
        keys = self._numbers or self.names
        ranks = [math.inf if rank is None else rank for rank in self.ranks]
        return sorted(range(len(self)), key=lambda code: (ranks[code], keys[code]))

    @cached_property
    def shown(self) -> list[str]:
        """The text that users see for each level, indexed by code."""
        if self._numbers is None or any(name.isalpha() for name in self.names):
            return list(self.names)
        fractions = self.floats or any(value % 1 for value in self._numbers)
        return [repr(float(value)) if fractions else name_of(value) for value in self._numbers]

    @property
    def places(self) -> list[float] | None:
        """Where the levels lie on an axis, in display order, or None if they have no order."""
        if self._numbers is None or any(name.isalpha() for name in self.names):
            return list(range(len(self))) if self.ordered else None
        return [float(self._numbers[code]) for code in self.order]

    def reference(self, wanted: Any) -> int:
        """Returns the code of the level `wanted` if it has been seen, or else of `order[0]`."""
        code = -1 if wanted is None else self.code(wanted)
        return self.order[0] if code < 0 else code


def _numbers_first(label: Any) -> tuple[bool, Any]:
    """Returns a sort key that puts numbers before text."""
    return isinstance(label, str), label


def _likeness(name: str) -> Any:
    """Returns a key for spotting level names that are near duplicates.

    It ignores case, spaces, a full stop and Unicode form. Parts between colons are compared as
    numbers, so the crossed levels "a:1" and "a:1.0" have the same key.
    """
    parts = fold(name).removesuffix(".").split(":")
    return tuple(p if (v := as_number(p)) is None or not parts[1:] else v for p in parts)


def mixed_types(name: str, text: str, typed: str = "numbers") -> ValueError:
    """Returns the error for a column whose levels cannot be matched between two types."""
    return ValueError(
        f"{name} holds {typed} in some rows, and in others {text}. So it is not known which rows "
        f"have the same level. Give it one type in every frame, as with dtype={{{name!r}: str}} in "
        "pandas.read_csv."
    )


def too_many(name: str, levels: int) -> ValueError:
    """Returns the error for a factor with more levels than the model can hold."""
    return ValueError(
        f"{name} has {levels:,} levels, which takes the model past {MAX_COEFFICIENTS:,} "
        f"coefficients. If it is an ID, give each level a random or a fixed effect with re({name}) "
        f"or fe({name}), or leave it out, or pass cluster={name!r}. If it is a measurement or a "
        "date, convert it to numbers or dates. Otherwise pool its rare levels."
    )


def not_large(name: str, levels: int) -> ValueError:
    """Returns the error for an `re` or `fe` that has too many levels, and cannot be the large
    term."""
    return ValueError(
        f"{name} has {levels:,} levels, which takes the model past {MAX_COEFFICIENTS:,} "
        "coefficients. Any number of fe may have more, or else one re with no random slopes. "
        "The equation must be mean, binomial, poisson, gamma, "
        "tweedie, or negative_binomial with a given dispersion."
    )
