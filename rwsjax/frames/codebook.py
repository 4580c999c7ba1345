"""All that a formula has learned about its variables."""

import dataclasses
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..numerics.floats import real
from .columns import Column, as_days, as_number
from .levels import Levels
from .parsing import Variable
from .ranges import Range, Scale, power_of_two

Coding = Levels | Scale | Range

HASHES = 2**24
"""A cluster is known by a hash under this, which float32 holds exactly."""

MOST_GROUPS = 256
"""Up to so many clusters are kept apart. More are hashed to so many groups."""

_SHOWN_BITS = 8
"""In float32, a y that lies this many binary digits above its own spread is centred."""


@dataclass(frozen=True)
class Codebook:
    codings: tuple[Coding, ...]
    """One for each of the formula's variables."""
    origin: float = 0.0
    """What is taken off y."""
    groups: int = MOST_GROUPS
    clusters: tuple[int, ...] | None = ()
    """Their hashes, one for each group; or None, once they outnumber the groups."""

    def with_clusters(self, hashes: Iterable[int] | None, groups: int) -> "Codebook":
        groups, clusters = min(groups, self.groups), None
        if self.clusters is not None and hashes is not None:
            clusters = tuple(dict.fromkeys([*self.clusters, *hashes]))
        fits = clusters is not None and len(clusters) <= groups
        return replace(self, groups=groups, clusters=clusters if fits else None)

    def group_of(self, hashes: Iterable[int]) -> np.ndarray:
        own = {value: group for group, value in enumerate(self.clusters or ())}
        return np.array([own.get(value, value % self.groups) for value in hashes], int)

    def joined(self, other: "Codebook", variables: Sequence[Variable]) -> "Codebook":
        """With the other's levels and ranges too, in this one's codes and units."""
        codings: list[Any] = []
        for variable, a, b in zip(variables, self.codings, other.codings, strict=True):
            if type(a) is not type(b) or getattr(a, "time", None) != getattr(b, "time", None):
                raise ValueError(
                    f"These states cannot be merged: {variable.label} was {_what(a)} in one and "
                    f"{_what(b)} in the other. Give the column one type in every part, or write "
                    f"C({variable.label}) if it is a factor."
                )
            codings.append(a.joined(b, variable.label) if isinstance(a, Levels) else a.joined(b))  # type: ignore[arg-type]
        return replace(self, codings=tuple(codings)).with_clusters(other.clusters, other.groups)

    def as_data(self) -> dict[str, Any]:
        """For JSON. docs/file-format.md describes it."""

        def fields(item: Any) -> dict[str, Any]:
            return {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}

        codings = [{"kind": type(c).__name__.lower()} | fields(c) for c in self.codings]
        return fields(self) | {"codings": codings}

    @staticmethod
    def from_data(data: Mapping[str, Any]) -> "Codebook":
        def restored(kind: Any, fields: Mapping[str, Any]) -> Any:
            return kind(**{k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()})

        kinds = {kind.__name__.lower(): kind for kind in (Levels, Scale, Range)}
        codings = [
            restored(kinds[entry["kind"]], {k: v for k, v in entry.items() if k != "kind"})
            for entry in data["codings"]
        ]
        book = restored(Codebook, {**data, "codings": codings})
        if book.groups not in range(1, MOST_GROUPS + 1):
            raise ValueError("the number of groups is out of range")
        return book


def _what(coding: Coding) -> str:
    return "a factor" if isinstance(coding, Levels) else "a time" if coding.time else "a number"


def response_origin(y: np.ndarray) -> float:
    """0, unless float32 would lose y's variation. Parts of one data set mostly get the same."""
    middle, spread = float(np.median(y)), float(np.std(y)) or 1.0
    grain = power_of_two(spread) * 2**_SHOWN_BITS
    return round(middle / grain) * grain if real() == np.float32 else 0.0


def cluster_hashes(column: Column) -> np.ndarray:
    """For each row, with NaN where it is missing. 1, 1.0 and "1" have the same one."""
    if column.labels is None:
        whole = column.values.dtype.kind in "iu"
        if whole or not (column.values % 1 > 0).any():
            values = (
                column.values if whole else np.nan_to_num(column.values).clip(-(2.0**62), 2.0**62)
            )
            return np.where(column.missing, np.nan, _scrambled(values.astype(np.int64)))
        column = column.labelled()

    def as_integer(label: Any) -> int:
        value = as_days(label) if as_number(label) is None else as_number(label)
        if value is not None and abs(value) < 2**62 and not value % 1:
            return int(value)
        return zlib.crc32(str(label if value is None else value).encode(errors="replace")) << 24

    table = _scrambled(np.array([as_integer(label) for label in column.labels or ()], np.int64))
    return np.append(table, np.nan)[column.values]


def _scrambled(values: np.ndarray) -> np.ndarray:
    """By the finaliser of SplitMix64. Files depend on this, so it can never change."""
    bits = values.view(np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return ((bits ^ (bits >> np.uint64(31))) % np.uint64(HASHES)).astype(float)
