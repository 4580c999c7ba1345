"""Every library's frames, lazy sources, and chunks that disagree on a column's type."""

import datetime
import io

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
import statsmodels.formula.api as smf
from tables import LINEAR, chunks, distance, encoded, frame, labels

import rwsjax as rws
from rwsjax.formulas import sources

MIXED = pd.DataFrame(
    {
        "y": [1.0, 2, 3, 4, 5, 6],
        "n": pd.array([3, None, 1, 2, 2, 1], "Int64"),
        "g": ["b", "a", None, "b", "c", "a"],
        "flag": pd.array([True, False, True, None, False, True], "boolean"),
        "t": pd.to_datetime(
            ["2020-01-01", "2020-01-03", "2020-01-02", None, "2020-02-01", "2020-01-09"]
        ),
    }
)


def as_lists(d):
    return {k: [None if pd.isna(v) else v for v in d[k]] for k in d}


EAGER = {
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "record batch": pa.RecordBatch.from_pandas,
    "arrow-backed pandas": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "lists": as_lists,
    "series": lambda d: dict(d.items()),
    "dates": lambda d: pl.from_pandas(d).with_columns(
        pl.col("t").dt.date(), pl.col("g").cast(pl.Categorical)
    ),
    "time zone": lambda d: d.assign(t=d.t.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
    "text": lambda d: pd.read_csv(io.StringIO(d.to_csv())),
}


@pytest.mark.parametrize("kind", EAGER)
def test_every_library_gives_the_same_model(kind):
    text = "y ~ n + g + flag + I(t - 18000)"
    (want, plain), (got, batch) = (encoded(text, d) for d in (MIXED, EAGER[kind](MIXED)))
    assert got._model.labels() == want._model.labels()
    assert got._model.labels() == [
        "Intercept",
        "n",
        "g[T.b]",
        "g[T.c]",
        "flag[T.True]",
        "I(t - 18000)",
    ]
    np.testing.assert_array_equal(batch.z, plain.z)
    np.testing.assert_array_equal(np.isnan(batch.x), np.isnan(plain.x))
    assert np.isnan(np.c_[batch.x, batch.z]).any(1).tolist() == [
        False,
        True,
        True,
        True,
        False,
        False,
    ]


def test_lazy_sources_are_read_in_pieces_and_only_in_the_columns_needed(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "_LAZY_SLAB", 600)
    d = frame().assign(junk=[[1]] * 3000)
    for k, part in enumerate(chunks(d, 1000)):
        part.to_parquet(tmp_path / f"{k}.parquet")
    full, files = smf.ols(LINEAR, d).fit(), str(tmp_path / "*.parquet")
    lazy = {
        "polars": pl.scan_parquet(files),
        "dataset": ds.dataset(tmp_path),
        "DuckDB": duckdb.read_parquet(files),
    }
    for name, source in lazy.items():
        slabs = list(sources.frame_slabs(source, ["y", "g"]))
        assert {slab.shape[1] for slab in slabs} == {2} and max(map(len, slabs)) <= 600, name
        assert distance(rws.fit(LINEAR, source, passes=2), full) < 1e-6, name
    reader = ds.dataset(tmp_path).scanner().to_reader()
    for once in (reader, iter(chunks(d)), [pl.scan_parquet(path) for path in tmp_path.iterdir()]):
        assert distance(rws.fit(LINEAR, once), full) < 1e-6
    with pytest.raises(ValueError, match="Did you mean 'year'"):
        rws.fit("y ~ yeer", lazy["DuckDB"])
    with pytest.raises(TypeError, match="Open it first"):
        rws.fit(LINEAR, files)
    with pytest.raises(TypeError, match="stream or fit"):
        rws.update(rws.formula(LINEAR), lazy["polars"])


def test_the_progress_bar_counts_rows(capsys):
    rws.fit(LINEAR, chunks(frame()), progress=True)
    assert "3.00k/3.00k" in capsys.readouterr().err


def test_data_that_cannot_be_read_again_keep_their_first_pass():
    class Queue:
        parts = iter(chunks(frame()))

        def __iter__(self):
            return self.parts

    with pytest.warns(RuntimeWarning, match="3,000 rows, but 0 when read again"):
        assert rws.diagnostics(rws.fit(LINEAR, Queue(), passes=2)).rows == 3000
    assert rws.diagnostics(rws.fit(LINEAR, iter(chunks(frame())), passes=2)).rows == 3000


def test_chunks_that_disagree_on_types_give_the_clean_result():
    d = frame().assign(g=lambda d: d.g.map({"a": 1, "b": 2, "c": 3, "d": 10}))
    parts = chunks(d)
    messy = [
        parts[0].assign(x=None, g=np.nan),
        parts[0],
        parts[1].astype({"g": float}),
        parts[2].astype({"x": str}),
        parts[3].assign(g=lambda p: p.g.astype(float).astype(str)).astype(object),
        parts[4].astype({"g": "category"}),
        parts[5],
        parts[5].assign(x="NA"),
    ]
    state = rws.fit("y ~ x + C(g) + h", messy)
    assert distance(state, smf.ols("y ~ x + C(g) + h", d).fit()) < 1e-6
    assert rws.diagnostics(state).missing == 1000


def test_text_among_numbers_is_named_and_loses_nothing():
    first, second = chunks(frame())[:2]
    state = rws.update(rws.formula(LINEAR), first)
    bad = second.astype({"x": object})
    bad.iloc[7, 0] = "12,5"
    with pytest.raises(ValueError, match="x is used as a number, but holds '12,5'"):
        rws.update(state, bad)
    with pytest.raises(ValueError, match="holds '12,5'"):
        rws.update(rws.formula(LINEAR), bad)
    with pytest.raises(ValueError, match=r"g began as a factor.*number 2\.5"):
        rws.update(state, second.assign(g=2.5))
    with pytest.raises(ValueError, match="x began as numbers, but now holds the time 2020-01-01"):
        rws.update(state, second.assign(x=datetime.date(2020, 1, 1)))
    with pytest.raises(ValueError, match=r"I\(g == '[a-z]'\)"):
        rws.fit("g ~ x", first)
    assert rws.diagnostics(rws.update(state, second)).rows == 1000


def test_levels_that_look_alike_get_a_warning():
    parts = [{"y": [0, 1], "g": names} for names in (["Oslo", "Rome"], ["oslo ", "Rome"])]
    with pytest.warns(RuntimeWarning, match="'Oslo' and 'oslo '"):
        assert len(labels("y ~ g", *parts)) == 3


def test_rows_that_are_left_out_bring_no_levels():
    d = {"y": [0, 1, None, 7, 1], "g": list("bcaaa"), "w": [1, 1, 1, 1, 0]}
    state, _ = encoded("y ~ g", d, equation=rws.equations.binomial(), weight="w")
    assert state._model.labels() == ["Intercept", "g[T.c]"]


@pytest.mark.parametrize("shown", ["${:.2f}", "{:,.2f}", "{:,.0f}", "{:.1f}%"])
def test_formatted_numbers_are_not_taken_for_levels(shown):
    prices = [shown.format(price) for price in np.linspace(900, 2500, 30)]
    with pytest.raises(ValueError, match="price is used as a number, but holds"):
        encoded("y ~ price", {"y": np.ones(30), "price": prices})


def test_a_fit_to_no_usable_row_says_so():
    with pytest.warns(RuntimeWarning, match="None of the data's 2 rows"):
        rws.fit("y ~ x", {"y": [1, 2], "x": [None, None]})
