"""Sources that fail, grow, change their order or cannot be read twice."""

import itertools

import dask.dataframe as dd
import duckdb
import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import assert_same, tally
from tables import LINEAR, LOGISTIC, chunks, distance, frame, table

import rwsjax as rws
from rwsjax.formulas import parts, sources

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROWS = frame()
FULL = smf.ols(LINEAR, ROWS).fit()


def reader(fails_after=None, error=ConnectionError):
    batches = pa.Table.from_pandas(ROWS).to_batches(100)

    def feed():
        yield from batches[:fails_after]
        if fails_after is not None:
            raise error

    return pa.RecordBatchReader.from_batches(batches[0].schema, feed())


def assert_holds_each_row_once(state):
    assert tally(state)["rows"] == len(ROWS) and distance(state, FULL) < 1e-6


@pytest.mark.parametrize("error", [ConnectionError, KeyboardInterrupt])
def test_a_reader_that_raises_loses_no_row_and_can_be_resumed(tmp_path, monkeypatch, error):
    monkeypatch.setattr(sources, "_LAZY_SLAB", 1000)
    path = tmp_path / "state"
    for batches in (5, 15):
        with pytest.raises(error):
            rws.fit(LINEAR, reader(batches, error), checkpoint=path)
        assert tally(rws.load(path))["rows"] == 100 * batches
    with pytest.raises(error):  # It fails sooner, and that is the error to show.
        rws.fit(LINEAR, reader(12, error), checkpoint=path)
    for _ in range(2):
        assert_holds_each_row_once(rws.fit(LINEAR, reader(), checkpoint=path))


@pytest.mark.parametrize("loaded", [False, True])
@pytest.mark.parametrize("rows_in_a_batch", [512, 2**19])
def test_a_frame_that_has_grown_adds_only_its_new_rows(
    tmp_path, monkeypatch, loaded, rows_in_a_batch
):
    """The new rows bring new levels of g."""
    monkeypatch.setattr(parts, "_BATCH_ROWS", (rows_in_a_batch,) * 2)
    path = tmp_path / "state"
    state = rws.fit(LINEAR, ROWS[:512], checkpoint=path)
    for rows in (1000, 1000, 1500, 3000):
        start = rws.load(path) if loaded else rws.formula(LINEAR)
        state = rws.stream(start, ROWS[:rows], checkpoint=path)
        assert tally(state)["rows"] == rows
    assert_holds_each_row_once(state)


def test_arrays_that_have_grown_add_only_their_new_rows(tmp_path, rng):
    y, path, state = rng.normal(size=250), tmp_path / "state", rws.parametric(rws.equations.mean())
    for rows in (70, 170, 250):
        batches = (rws.Batch(y=y[k : min(k + 100, rows)]) for k in range(0, rows, 100))
        state = rws.stream(state, batches, checkpoint=path)
    assert tally(state)["rows"] == 250
    assert np.isclose(rws.coefficients(state).value[0], y.mean(), atol=1e-6)


def test_rows_in_another_order_are_never_added_in_silence(tmp_path):
    path, shuffled = tmp_path / "state", pl.from_pandas(ROWS[::-1]).lazy()
    rws.fit(LINEAR, ROWS, checkpoint=path)
    with pytest.raises(ValueError, match="ORDER BY"):
        rws.fit(LINEAR, shuffled, checkpoint=path)
    before = path.read_bytes()
    for source in (shuffled, iter(chunks(ROWS[::-1]))):
        with pytest.raises(ValueError, match=r"resume=False.*ORDER BY"):
            rws.stream(rws.load(path), source, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("text", [LOGISTIC, "event ~ x + fe(c)"])
def test_the_same_rows_in_other_batches_resume_and_the_file_ends_as_the_fit(tmp_path, text):
    def broken():
        yield from chunks(ROWS, 700)[:3]
        raise ConnectionError

    path, binomial = tmp_path / "state", rws.equations.binomial()
    with pytest.raises(ConnectionError):
        rws.fit(text, broken(), binomial, checkpoint=path)
    right = table(rws.fit(text, ROWS, binomial))
    for source in (iter(chunks(ROWS, 450)), ROWS, reader()):
        state = rws.fit(text, source, binomial, checkpoint=path)
        assert tally(state)["rows"] == len(ROWS)
        assert ((table(state).estimate - right.estimate).abs() < 0.02 * right.std_error).all()
        assert_allclose(table(rws.load(path)), table(state), rtol=1e-9)


def test_kept_rows_are_found_again_in_other_batches(tmp_path):
    empty, path = rws.formula(LOGISTIC, rws.equations.binomial(), keep=1200), tmp_path / "state"
    first = rws.stream(empty, chunks(ROWS[:2100], 300), checkpoint=path)
    resumed = rws.stream(empty, iter([ROWS[:1], ROWS[1:1000], ROWS[1000:]]), checkpoint=path)
    assert_allclose(table(resumed), table(rws.update(first, ROWS[2100:])), rtol=1e-9)


@pytest.mark.parametrize("new", [lambda: iter(chunks(ROWS)), reader])
def test_a_refusal_holds_the_batches_that_were_taken(tmp_path, new):
    path, source = tmp_path / "state", new()
    rws.fit(LINEAR, frame(seed=1), checkpoint=path)
    with pytest.raises(ValueError, match="resume=False") as caught:
        rws.fit(LINEAR, source, checkpoint=path)
    state = rws.fit(
        LINEAR, itertools.chain(caught.value.batches, source), checkpoint=path, resume=False
    )
    assert distance(state, smf.ols(LINEAR, pd.concat([frame(seed=1), ROWS])).fit()) < 1e-6


def test_fit_hands_a_dask_frame_on():
    loads = []

    def load(k):
        loads.append(k)
        return chunks(ROWS)[k]

    shuffled = dd.from_map(load, range(6), meta=ROWS[:0]).shuffle("c")
    assert_holds_each_row_once(rws.fit(LINEAR, shuffled, passes=1))
    assert sorted(loads) == list(range(6))


def test_a_second_pass_is_kept_only_if_it_has_the_same_rows():
    class Source:
        def __init__(self, *passes):
            self.passes = iter(passes)

        def __iter__(self):
            return iter(next(self.passes))

    again = Source([ROWS], chunks(ROWS[::-1], 1000))
    assert tally(rws.fit(LINEAR, again, passes=2))["batches"] == 3
    table = pa.Table.from_pandas(ROWS)
    once = [ds.Scanner.from_batches(table.to_reader()), duckdb.from_arrow(table.to_reader())]
    for source in (Source([ROWS], [ROWS.assign(y=ROWS.y.to_numpy()[::-1])]), *once):
        with pytest.warns(RuntimeWarning, match="read again.*the fit before that pass"):
            assert_holds_each_row_once(rws.fit(LINEAR, source, passes=2))
    assert_holds_each_row_once(rws.fit(LINEAR, [table.to_reader()], passes=2))


def test_a_reader_is_closed_when_its_rows_are_refused(monkeypatch):
    monkeypatch.setattr(sources, "_LAZY_SLAB", 4096)
    connection = duckdb.connect()
    relation = connection.sql("select i::double y, 'u' || i x from range(2000000) t(i)")
    with pytest.raises(ValueError, match="levels") as caught:
        rws.fit("y ~ x", relation)
    assert connection.sql("select 1").fetchall() == [(1,)] and caught.traceback


@pytest.mark.parametrize(
    ("library", "version", "source"),
    [
        (pl, "1.36.1", lambda: pl.LazyFrame({"y": [1.0]})),
        (duckdb, "1.5.6", lambda: duckdb.sql("select 1 y")),
    ],
)
def test_versions_that_lose_rows_are_refused(monkeypatch, library, version, source):
    monkeypatch.setattr(library, "__version__", version)
    with pytest.raises(ImportError, match=f"or later; got {version}"):
        rws.fit("y ~ 1", source())


def test_a_source_keeps_its_own_precision_while_the_state_has_float64(tmp_path):
    def source():
        for part in chunks(ROWS, 1000):
            assert jax.numpy.ones(1).dtype == np.float32
            yield part

    state = rws.fit(LINEAR, source())
    rws.save(state, tmp_path / "state", rows=True)
    assert_same(rws.load(tmp_path / "state"), state)
    parted = rws.distributed.fit(rws.formula(LINEAR), dd.from_pandas(ROWS, 3))
    for found in (state, parted):
        assert found._fit.unpack().stats.centre.dtype == np.float64
        assert_holds_each_row_once(found)


def test_a_formula_resumes_bit_for_bit(tmp_path):
    def source(fails_at=None):
        for k, part in enumerate(chunks(ROWS)):
            if k == fails_at:
                raise ConnectionError
            yield part

    empty, path = rws.formula(LOGISTIC, rws.equations.binomial()), tmp_path / "state"
    with pytest.raises(ConnectionError):
        rws.stream(empty, source(4), checkpoint=path)
    assert_same(rws.stream(empty, source(), checkpoint=path), rws.stream(empty, source()))
