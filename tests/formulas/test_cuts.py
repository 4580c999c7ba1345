"""However a column's rows are cut into batches, they mean the same or the error is clear."""

import datetime
import decimal
import io
import itertools
import warnings

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from tables import encoded, labels

import rwsjax as rws
from rwsjax.formulas import encoding, sources
from rwsjax.formulas.columns import read_column
from rwsjax.formulas.hashes import cluster_hashes
from rwsjax.formulas.labels import NAMING, name_of
from rwsjax.formulas.language.parsing import parse

ROWS, MEAN = 40, rws.equations.mean()
DAYS = [datetime.date(2020, 1, 1), datetime.date(2020, 1, 2), datetime.date(2021, 5, 5)]
TIMES = [datetime.datetime(2020, 1, 1), datetime.datetime(2020, 1, 2, 3, 30)]
COLUMNS = {
    "int": ([1, 2, 30], pa.int8()),
    "long ID": ([1, 2**63 + 1, 2**63 + 2], pa.uint64()),
    "float": ([1.0, 2.0, 2.5], pa.float32()),
    "huge float": ([1.0, 1e19, 1e30], pa.float64()),
    "decimal": ([decimal.Decimal(v) for v in ("1", "2.50")], pa.decimal128(5, 2)),
    "bool": ([True, False], pa.bool_()),
    "words": (["a", "b", "none", "NA", ""], pa.string()),
    "digits": (["1", "2", "none", "3+"], pa.large_string()),
    "fractions": ([f"{k}.5" for k in range(60)], pa.string()),
    "date text": (["2020-01-01", "2020-01-02", "NA"], pa.string()),
    "bytes": ([b"a", b"\xfc", b"\xf6"], pa.binary()),
    "category": (["b", "a", "1"], pa.dictionary(pa.int32(), pa.string())),
    "date": (DAYS, pa.date32()),
    "time": (TIMES, pa.timestamp("us")),
    "zoned": (TIMES, pa.timestamp("us", "Asia/Tokyo")),
    "duration": ([datetime.timedelta(1), datetime.timedelta(1.5)], pa.duration("us")),
}
LIBRARIES = {
    "arrow": lambda t: t,
    "pandas": lambda t: t.to_pandas(integer_object_nulls=True),
    "arrow-backed pandas": lambda t: t.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_arrow,
    "DuckDB": lambda t: duckdb.from_arrow(t),
    "lists": lambda t: t.to_pydict(),
}
USES = ["v", "C(v)", "I(+v)", "I(v == '1')", "I(v != 1)", "I(v >= '2020-01-02')", "re(v:y)"]


def read(source):
    return [
        sources.read_frame(slab, ["y", "v"]) for slab in sources.frame_slabs(source, ["y", "v"])
    ]


def meaning(text, parts):
    """Each row's level, number and cluster, and the order of the levels; or None if refused."""
    specification, book, rows, clusters = parse(f"y ~ {text}"), None, [], []
    try:
        for columns in parts:
            values = encoding.evaluate(specification, MEAN, book, columns, {}, [[columns["v"]]])
            book = encoding.learn(specification, MEAN, book, values, values.usable(), ())
            rows.append(values.variables[0])
            clusters += np.nan_to_num(values.cluster, nan=-1).tolist()
    except ValueError as error:
        assert "v " in str(error), error
        return None
    levels, cells = book and book.codings[0], []
    for column in rows:
        for value, missing in zip(column.values, column.missing, strict=True):
            factor = not missing and column.labels is not None
            cells.append(None if missing else name_of(column.labels[value]) if factor else value)
    return cells, clusters, [levels.names[code] for code in getattr(levels, "order", ())]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", COLUMNS)
def test_any_cut_gives_the_same_rows_or_a_clear_error(kind, rng):
    choices, dtype = COLUMNS[kind]
    cells = [[*choices, None][k] for k in np.sort(rng.integers(len(choices) + 1, size=ROWS))]
    compared = 0
    for library, convert in LIBRARIES.items():
        order = np.arange(ROWS)[:: rng.choice([1, -1])]
        order = rng.permutation(order) if rng.random() < 0.3 else order
        whole = pa.table({"y": np.ones(ROWS), "v": pa.array([cells[k] for k in order], dtype)})
        ends = [0, 1, *np.sort(rng.integers(1, ROWS, 3)), ROWS]
        parts = read([convert(whole.slice(a, b - a)) for a, b in itertools.pairwise(ends)])
        whole = read(convert(whole))
        for use in USES:
            expected, found = meaning(use, whole), meaning(use, parts)
            # Only text that turns out to be numbers may be refused in parts and not whole.
            assert found == expected or (found is None and (kind, use) == ("fractions", "v")), (
                library,
                use,
            )
            compared += found is not None
    assert compared >= 3 * len(LIBRARIES)


def test_a_cluster_is_the_same_in_every_type():
    ids = [7, 10**18, 10**19]
    expected = cluster_hashes(read_column("id", np.array(ids, np.uint64)), NAMING)
    for same in (ids, list(map(str, ids)), np.array(ids, float), pa.array([*ids, None], "uint64")):
        assert_array_equal(cluster_hashes(read_column("id", same), NAMING)[:3], expected)
    many = pd.Categorical.from_codes([150_000, -1, 3], [f"u{k}" for k in range(200_000)])
    assert read_column("id", many).labels == ["u3", "u150000"]
    assert_array_equal(read_column("id", many).values, [1, -1, 0])


def test_columns_that_libraries_keep_in_their_own_ways():
    def first(source):
        return sources.read_frame(next(sources.frame_slabs(source, ["v"])), ["v"])["v"]

    far = first(pa.table({"v": [datetime.date(1970, 1, 2), None, datetime.date(9999, 12, 31)]}))
    assert_array_equal(far.values, [1, np.nan, 2_932_896])
    span = first(duckdb.sql("select interval '1 month 2 days 6 hours' v"))
    assert span.numeric().values.tolist() == [32.25]
    odd = duckdb.sql('select 1 "*", 2 "a""b.c", 3 d')
    assert next(sources.frame_slabs(odd, ['a"b.c', "*"])).to_pylist() == [{'a"b.c': 2, "*": 1}]
    enum = duckdb.sql("select unnest(['a', 'z', 'm'])::enum('z', 'm', 'a') v, 1 y")
    assert labels("y ~ v", *sources.frame_slabs(enum, ["y", "v"]))[1:] == ["v[T.m]", "v[T.a]"]
    names = [name.encode("latin-1") for name in ("Müller", "Möller")]
    assert labels("y ~ 0 + v", {"y": [0, 1], "v": names}) == [r"v[M\xf6ller]", r"v[M\xfcller]"]
    assert labels("y ~ v", {"y": [0, 1, 2], "v": [1, "2", "NA"]}) == ["Intercept", "v"]


@pytest.mark.parametrize(
    ("cells", "cure"),
    [
        *(
            ([day.strftime(form) for day in DAYS], "to_datetime")
            for form in ("%d.%m.%Y", "%Y-%m-%d", "%m/%d/%y %H:%M", "%d-%b-%Y", "%B %d, %Y", "%Y-%m")
        ),
        (["1 097,93", "12,5", "3"], "decimal="),
        (["1\u202f097,93", "1\xa0590,34"], "decimal="),
        (["€5", "€7", "NA"], "decimal="),
        (["5%", "10%"], "decimal="),
        (["1'200.50", "1.234.567"], "decimal="),
    ],
)
def test_dates_and_formatted_numbers_do_not_become_levels_in_silence(cells, cure):
    parts = [{"y": [0], "price": [cell]} for cell in cells]
    with pytest.warns(RuntimeWarning, match=rf"price is text.*C\(price\).*{cure}") as seen:
        encoded("y ~ price", *parts)
    assert len(seen) == 1
    encoded("y ~ C(price)", *parts)


@pytest.mark.parametrize(
    "cells",
    [["18-24", "25-34", "65+"], ["1", "2", "3"], ["May", "June"], ["1.2.3", "1.2.4"], ["5%", "no"]],
)
@pytest.mark.filterwarnings("error")
def test_ordinary_levels_get_no_warning(cells):
    assert len(labels("y ~ g", {"y": np.zeros(len(cells)), "g": cells})) == len(cells)


def test_a_comparison_with_text_warns_of_near_misses_and_of_text_that_never_comes():
    def unmatched(*parts):
        state, _ = encoded("I(g == 'yes') ~ 1", *({"g": part} for part in parts))
        return state._model.encoder.remarks()

    for near in ("Yes", "yes "):
        with pytest.warns(RuntimeWarning, match=f"g is compared with 'yes', but holds '{near}'"):
            unmatched(["yes", "no"], [near])
    assert not unmatched(["no"], ["yes"], ["no"])
    assert "g is compared with 'yes', which none" in unmatched(["no"], ["ja"])[0]
    assert unmatched([0, 1])
    with pytest.raises(ValueError, match="as in '2024-01-31'"):
        encoded("y ~ I(t > '03.01.2024')", {"y": [0], "t": DAYS[:1]})


def test_a_csv_whose_chunks_are_typed_apart_is_compared_alike():
    text = "y,g\n" + "".join(f"0,{g}\n" for g in ["1", "2", "1", "", "none", "1.0", "3+", "1"])
    for rows in (1, 2, 8):
        with warnings.catch_warnings(action="error"):
            parts = pd.read_csv(io.StringIO(text), chunksize=rows)
            found = [encoded("I(g == '1') ~ y", {"y": [0], "g": ["1"]}, p)[1].y for p in parts]
        assert_array_equal(np.concatenate(found), [1, 0, 1, np.nan, 0, 1, 0, 1])


def test_a_misread_file_gets_a_message_that_names_the_cause(tmp_path):
    for text, cause in [("y;x\n1;2", "not split at ';'"), ("Sales,,\ny,x,z\n1,2,3", "header")]:
        (tmp_path / "data.csv").write_text(text)
        reader = pd.read_csv(tmp_path / "data.csv", chunksize=1)
        file = reader.handles.handle
        with pytest.raises(ValueError, match=cause):
            rws.fit("y ~ x", reader)
        assert file.closed
    with pytest.warns(RuntimeWarning, match="t holds numbers, but is compared with the date"):
        encoded("y ~ I(t > '2024-01-02')", {"y": [0, 1], "t": [45292, 45294]})
    with pytest.warns(RuntimeWarning, match="could be used. x is missing"):
        rws.fit("y ~ x", {"y": [1, 2], "x": [None, None]})
