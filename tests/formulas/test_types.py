"""One table with every type of column gives one fit, through every library and in any cuts. And
different IDs are different levels, wherever a level is used."""

import datetime
import io
import itertools
import uuid
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from tables import chunks, table

import rwsjax as rws

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

ROWS, NOON = 120, datetime.datetime(2025, 3, 3, 12)
TICKS = [NOON + datetime.timedelta(microseconds=k) for k in range(3)]
HOURS = [NOON + datetime.timedelta(hours=7 * k) for k in range(3)]
DAYS = [datetime.date(2025, 3, 3 + k) for k in range(3)]
TEXTS, BYTES = ["1.1", "1.10", "01.1"], [b"\0\1", b"\1\0", b"\0\0"]
LONG = [15 * 10**17 + k for k in range(3)]

# Each has three values in increasing order, and what they are as numbers, if they are any.
COLUMNS = {
    **{
        name: (pa.type_for_alias(name), [1, 2, 100], [1, 2, 100])
        for name in ("int8", "uint16", "int32")
    },
    "int64": (pa.int64(), LONG, None),
    "uint64": (pa.uint64(), [2**63 + k for k in range(3)], None),
    "float16": (pa.float16(), list(np.float16([0.25, 0.5, 2])), [0.25, 0.5, 2]),
    "float32": (pa.float32(), [0.1, 0.3, 0.7], [0.1, 0.3, 0.7]),
    "float64": (pa.float64(), [0.1, 0.3, 0.7], [0.1, 0.3, 0.7]),
    "money": (pa.decimal128(9, 2), list(map(Decimal, ["0.07", "0.35", "0.7"])), [0.07, 0.35, 0.7]),
    "wide decimal": (pa.decimal256(50, 20), list(map(Decimal, ["0.1", "0.3", "7"])), [0.1, 0.3, 7]),
    "long decimal": (pa.decimal128(38, 0), list(map(Decimal, LONG)), None),
    "long fraction": (pa.decimal128(38, 20), [Decimal(f"1.{k:020}") for k in (1, 2, 3)], None),
    **{
        name: (pa.type_for_alias(name), TEXTS, None)
        for name in ("string", "large_string", "string_view")
    },
    **{
        name: (pa.type_for_alias(name), BYTES, None)
        for name in ("binary", "large_binary", "binary_view")
    },
    "fixed binary": (pa.binary(2), BYTES, None),
    "escapes": (pa.binary(), [b"\xff", b"\\xff", b"\\\xff"], None),
    "dictionary": (pa.dictionary(pa.int8(), pa.string()), TEXTS, None),
    "uuid": (pa.uuid(), [uuid.UUID(int=k).bytes for k in range(3)], None),
    "json": (pa.json_(), ["1", "[1]", '"1"'], None),
    "date32": (pa.date32(), DAYS, [20150, 20151, 20152]),
    "date64": (pa.date64(), DAYS, [20150, 20151, 20152]),
    "seconds": (pa.timestamp("s"), HOURS, 20150.5 + np.arange(3) * 7 / 24),
    "microseconds": (pa.timestamp("us"), TICKS, None),
    "nanoseconds": (pa.timestamp("ns"), [10**18 + k for k in range(3)], None),
    **{
        f"zone {zone}": (pa.timestamp("us", zone), HOURS, 20150.5 + np.arange(3) * 7 / 24)
        for zone in ("UTC", "+05:00", "Asia/Tokyo")
    },
    "time of day": (pa.time64("us"), [tick.time() for tick in TICKS], None),
    "duration": (pa.duration("ms"), [datetime.timedelta(k) for k in (1, 2, 4)], [1, 2, 4]),
    "list": (pa.list_(pa.int8()), [[1], [2], [3]], None),
}


def as_parquet(parts, folder):
    for k, part in enumerate(parts):
        pq.write_table(part, folder / f"{k}.parquet")
    return ds.dataset(folder)


ROUTES = {
    "Arrow": lambda parts, _: parts,
    "one Arrow table": lambda parts, _: pa.concat_tables(parts),
    "pandas": lambda parts, _: [p.to_pandas(integer_object_nulls=True) for p in parts],
    "pandas on Arrow": lambda parts, _: [p.to_pandas(types_mapper=pd.ArrowDtype) for p in parts],
    "polars": lambda parts, _: [pl.from_arrow(p) for p in parts],
    "Parquet": as_parquet,
    "DuckDB": lambda parts, _: duckdb.from_arrow(pa.concat_tables(parts)),
}
LACKING = {("polars", "wide decimal"), ("DuckDB", "wide decimal"), ("DuckDB", "float16")}
"""The types that a library does not have."""


@pytest.mark.parametrize("kind", COLUMNS)
def test_every_library_and_any_cuts_give_the_same_fit(kind, rng, tmp_path):
    dtype, cells, numbers = COLUMNS[kind]
    code = np.append(rng.permutation(np.arange(ROWS - 9) % 4), [3] * 9)[:: rng.choice([1, -1])]
    x, y = rng.normal(code), rng.normal(code**2)
    ends = [0, 9, *np.sort(rng.integers(9, ROWS - 9, 2)), ROWS - 9, ROWS]
    parts = [
        pa.table(
            {"x": x[a:b], "y": y[a:b], "v": pa.array([[*cells, None][k] for k in code[a:b]], dtype)}
        )
        for a, b in itertools.pairwise(ends)
    ]
    plain = {
        "x": x,
        "y": y,
        "v": np.append(np.arange(3) if numbers is None else numbers, np.nan)[code],
    }
    uses = [("y ~ x + C(v)", None), ("y ~ x + fe(v)", None), ("y ~ x", "v")]
    if numbers is not None:
        uses += [("y ~ x + v", None), (f"y ~ I(v <= {float(numbers[1])!r}) * x", None)]
    for route, convert in ROUTES.items():
        for text, cluster in uses if (route, kind) not in LACKING else ():
            source = convert(parts, tmp_path)
            if kind == "list":
                with pytest.raises(TypeError, match="v holds"):
                    rws.fit(text, source, cluster=cluster)
                continue
            found, right = (rws.fit(text, d, cluster=cluster) for d in (source, plain))
            assert rws.diagnostics(found).missing == (code == 3).sum(), (route, text)
            slopes = (table(s, robust="HC0").loc["x"][:2] for s in (found, right))
            assert_allclose(*slopes, rtol=1e-6, err_msg=f"{route}: {text}")


def test_a_dictionary_that_holds_a_null():
    part = pa.DictionaryArray.from_arrays(pa.array([0, 1, 2, None], "int8"), ["a", None, "b"])
    state = rws.fit("y ~ 0 + v", pa.table({"y": np.arange(8), "v": pa.chunked_array([part] * 2)}))
    assert table(state).estimate.to_dict() == pytest.approx({"v[a]": 2, "v[b]": 4})


def test_files_whose_categories_have_codes_of_different_widths(tmp_path):
    for k, count in enumerate((100, 300)):
        shop = pd.Categorical([f"{k} {j}" for j in range(count)])
        pd.DataFrame({"shop": shop, "y": np.arange(count)}).to_parquet(tmp_path / f"{k}.parquet")
    assert rws.diagnostics(rws.fit("y ~ 1", ds.dataset(tmp_path), cluster="shop")).rows == 400
    some = ds.dataset(tmp_path / "0.parquet").filter(ds.field("y") < 60)
    assert rws.diagnostics(rws.fit("y ~ 1", some, cluster="shop")).rows == 60


@pytest.mark.parametrize("zone", ["Z", "UTC", "+00:00"])
def test_a_zone_is_read_as_its_library_reads_it(zone):
    times = pa.table(
        {"t": pa.array(HOURS, pa.timestamp("us")).cast(pa.timestamp("us", zone)), "y": [0, 1, 1]}
    )
    assert list(table(rws.fit("y ~ I(t > '2025-03-03 12:30')", times)).estimate) == pytest.approx(
        [0, 1]
    )


@pytest.mark.parametrize("kind", ["date", "timestamp", "timestamp_ns", "timestamptz"])
@pytest.mark.parametrize("value", ["infinity", "-infinity"])
def test_an_infinite_date_is_an_invalid_row(kind, value):
    time = f"if(i = 7, '{value}'::{kind}, (date '2024-01-01' + i::int)::{kind})"
    state = rws.fit("y ~ t", duckdb.sql(f"select {time} t, i / 2 y from range(60) r(i)"))
    assert rws.diagnostics(state).invalid == 1 and table(state).estimate["t"] == pytest.approx(0.5)


def test_a_float32_level_is_found_by_its_decimal():
    state = rws.fit("y ~ C(dose)", {"dose": np.float32([0.1, 0.1, 0.3, 0.3]), "y": [1, 1, 4, 4]})
    assert rws.predict(state, {"dose": [0.3]}).value == pytest.approx([4])


def test_floats_that_have_lost_the_digits_of_an_id_are_refused():
    with pytest.raises(ValueError, match="id holds floats such as 1234567890123456"):
        rws.fit("y ~ 1", {"id": [1234567890123456789.0, np.nan], "y": [1, 2]}, cluster="id")


USES = [
    ("y ~ x + fe(zip)", None),
    ("y ~ x + re(zip)", None),
    ("y ~ x + fe(zip:k)", None),
    ("y ~ x", "zip"),
]


@pytest.mark.parametrize(("text", "cluster"), USES)
@pytest.mark.parametrize("codes", [40, 2500])
@pytest.mark.parametrize("form", ["{}", "{:05d}", "{0}.1{1}"])
def test_chunks_of_numbers_and_of_text_give_the_whole_files_fit_or_name_the_column(
    rng, text, cluster, codes, form
):
    g = np.tile(np.arange(codes), 4)
    names = [form.format(k // 2, "0" * (k % 2)) if "." in form else form.format(k) for k in g]
    d = pd.DataFrame({"zip": [*names[:-1], "K1A0B1"], "x": rng.normal(g % 5), "k": 1})
    file = d.assign(y=rng.normal(d.x + g % 7)).to_csv(index=False)
    whole = table(rws.fit(text, pd.read_csv(io.StringIO(file), low_memory=False), cluster=cluster))
    parts = list(pd.read_csv(io.StringIO(file), chunksize=2 * codes))
    is_clear = form == "{}" or (form == "{:05d}" and codes == 40 and "(zip)" in text)
    for order in (parts, parts[::-1]):
        each = [rws.fit(text, part, cluster=cluster) for part in order]
        for fit in (lambda: rws.fit(text, order, cluster=cluster), lambda: rws.merge(*each)):  # noqa: B023
            if is_clear:
                assert_allclose(table(fit()).estimate, whole.estimate, rtol=1e-4)
            else:
                with pytest.raises(ValueError, match="zip holds numbers in some rows"):
                    fit()


@pytest.mark.parametrize(
    "spell",
    [
        lambda k: int(k).to_bytes(4, "big"),
        lambda k: Decimal(15 * 10**17 + int(k)),
        lambda k: NOON + datetime.timedelta(microseconds=int(k)),
        lambda k: f"{k // 2}.1" + "0" * (k % 2),
        lambda k: str(k // 2) + "\0" * (k % 2),
    ],
)
def test_thousands_of_ids_stay_apart(rng, spell):
    g = np.tile(np.arange(2500), 3)
    d = pd.DataFrame({"g": g, "x": rng.normal(g % 5), "y": rng.normal(g % 7)})
    parts = [p.to_dict("list") | {"g": list(map(spell, p.g))} for p in chunks(d, 1900)]
    assert_allclose(*(table(rws.fit("y ~ x + fe(g)", rows)) for rows in (parts, d)), rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "column", "value", "said"),
    [
        ("y ~ log(w)", "w", 0, r"log\(w\) is not finite.* where w is 0\."),
        ("y ~ sqrt(w)", "w", -4, "where w is -4"),
        ("y ~ x + offset(log(w))", "w", 0, "where w is 0"),
        ("y ~ x", "x", np.inf, "x is inf"),
        ("y ~ x", "y", -2, "y is -2"),
        ("y ~ x", "y", 1e200, r"y is 1e\+200"),
        ("y ~ x", "weight", -1, "weight is -1"),
    ],
)
def test_an_invalid_first_row_is_named_and_spoils_nothing(rng, text, column, value, said):
    d = pd.DataFrame(rng.uniform(1, 2, (200, 4)), columns=["y", "x", "w", "weight"])
    options = {"equation": rws.equations.poisson(), "weight": "weight"}
    bad = d[:1].assign(**{column: value})
    state = rws.fit(text, [bad, pd.concat([bad, d])], **options)
    with pytest.warns(RuntimeWarning, match=f"2 invalid rows.*{said}"):
        assert_allclose(table(state), table(rws.fit(text, d, **options)), rtol=1e-6, atol=1e-9)
