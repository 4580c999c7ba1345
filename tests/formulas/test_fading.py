"""`time=` and `half_life=`, against statsmodels' weighted fits."""

import datetime
import json
import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import rwsjax as rws
from rwsjax import equations as eq

TEXT, START = "y ~ x + g", pd.Timestamp("2024-01-01")
FADING = {"time": "t", "half_life": 10}


def drifting(rng, n=3000, days=100):
    t, x = np.sort(rng.uniform(0, days, n)), rng.normal(size=n)
    signal = x * t / days
    frame = pd.DataFrame({"t": t, "x": x, "g": rng.choice(list("abc"), n)})
    event = rng.random(n) < 1 / (1 + np.exp(-signal))
    return frame.assign(y=signal + rng.normal(size=n), event=event * 1.0)


def shares(frame, half_life=10):
    return 2 ** ((frame.t - frame.t.max()) / half_life)


def pieces(frame, size=500):
    return [frame.iloc[k : k + size] for k in range(0, len(frame), size)]


def distance(state, expected):
    """The largest difference from a statsmodels fit, in the state's standard errors."""
    table = pd.DataFrame(rws.tidy(state)).set_index("term")
    return ((table.estimate - expected.params) / table.std_error).abs().max(skipna=False)


def assert_is_weighted_fit(state, frame, half_life=10, within=1e-6):
    f = shares(frame, half_life)
    assert distance(state, smf.wls(TEXT, frame, weights=f).fit()) < within
    found = rws.diagnostics(state)
    assert found.rows == len(frame)
    assert found.effective_rows == pytest.approx(f.sum() ** 2 / (f**2).sum(), rel=within)


@pytest.mark.parametrize("days", [100, 3000])
@pytest.mark.parametrize("order", ["forward", "backward", "shuffled"])
def test_least_squares_is_the_weighted_fit_in_any_order(rng, order, days):
    frame = drifting(rng, days=days)
    index = {"forward": frame.index, "backward": frame.index[::-1]}
    ordered = frame.loc[index.get(order, rng.permutation(len(frame)))]
    assert_is_weighted_fit(rws.fit(TEXT, pieces(ordered), **FADING), frame)


def test_errors_and_weights(rng):
    frame = drifting(rng).assign(w=rng.uniform(1, 3, 3000))
    state = rws.fit(TEXT, frame, weight="w", **FADING)
    expected = smf.wls(TEXT, frame, weights=frame.w * shares(frame)).fit(cov_type="HC0")
    table = rws.tidy(state)
    np.testing.assert_allclose(table["std_error"], expected.bse[table["term"]], rtol=1e-6)
    assert "rows fade by t, with a half-life of 10" in rws.summary(state)


def test_merges_files_and_dask(rng, tmp_path):
    import dask.dataframe as dd

    frame, empty = drifting(rng), rws.formula(TEXT, **FADING)
    parts = [rws.update(empty, piece) for piece in pieces(frame)]
    assert_is_weighted_fit(rws.merge(empty, *parts[3:], *parts[:3]), frame)
    rws.save(rws.merge(*parts[2:4]), tmp_path / "state")
    rest = [*pieces(frame)[:2], *pieces(frame)[4:]]
    assert_is_weighted_fit(rws.stream(rws.load(tmp_path / "state"), rest), frame)
    assert_is_weighted_fit(rws.distributed.fit(parts[0], dd.from_pandas(frame[500:], 5)), frame)
    with pytest.raises(ValueError, match="differ in half_life"):
        rws.merge(parts[0], rws.formula(TEXT, time="t", half_life=5))


def test_a_file_with_an_impossible_clock_is_refused(rng, tmp_path):
    rws.save(rws.fit(TEXT, drifting(rng, 500), **FADING), tmp_path / "state")
    with np.load(tmp_path / "state") as archive:
        arrays = dict(archive)
    for clock in (None, [0, 1, -1, False], [0, 0, "soon", False], [0]):
        header = json.loads(arrays["header"].tobytes())
        header["learned"]["clock"] = clock
        text = np.frombuffer(json.dumps(header).encode(), np.uint8)
        np.savez(tmp_path / "bad.npz", **arrays | {"header": text})
        with pytest.raises(ValueError, match=r"bad\.npz"):
            rws.load(tmp_path / "bad.npz")


def test_an_encoded_batch_suits_a_later_state(rng):
    frame, state, batches = drifting(rng), rws.formula(TEXT, **FADING), []
    for piece in pieces(frame):
        state, batch = rws.encode(state, piece)
        batches.append(batch)
    assert_is_weighted_fit(rws.stream(state, batches), frame)
    with pytest.raises(ValueError, match="has no times"):
        rws.update(state, rws.Batch(y=batch.y, x=batch.x, z=batch.z))


@pytest.mark.slow
def test_under_jit(rng):
    frame = drifting(rng)
    state, batch = rws.encode(rws.formula(TEXT, **FADING), frame.assign(t=frame.t + 1.7e9))
    stacked = jax.tree.map(lambda a: a.reshape(6, 500, *a.shape[1:]), batch)
    assert_is_weighted_fit(jax.jit(rws.replay)(state, stacked), frame, within=1e-3)


@pytest.mark.slow
def test_a_glm_its_further_passes_and_its_checkpoint(rng, tmp_path):
    frame, text = drifting(rng, 6000), "event ~ x + g"
    family, options = sm.families.Binomial(), FADING | {"keep": 1024}
    expected = smf.glm(text, frame, family=family, var_weights=shares(frame)).fit()
    for source in (pieces(frame), pieces(frame[::-1])):
        assert distance(rws.fit(text, source, eq.binomial(), passes=1, **options), expected) < 0.3
        assert distance(rws.fit(text, source, eq.binomial(), passes=3, **options), expected) < 0.01

    # The checkpoint has only the kept rows' positions, so their shares are worked out again.
    start = rws.fit(text, frame[:1500], eq.binomial(), **options)
    source = pieces(frame[1500:])
    rws.stream(start, source[:2], checkpoint=tmp_path / "run")
    resumed = rws.stream(start, source, checkpoint=tmp_path / "run")
    unbroken = rws.stream(start, source)
    np.testing.assert_allclose(*(rws.tidy(s)["estimate"] for s in (resumed, unbroken)), atol=1e-9)


def test_a_further_pass_leaves_a_quantile_as_smooth_as_its_effective_rows_ask(rng):
    frame, options = drifting(rng), {"equation": eq.quantile(0.8), "time": "t", "half_life": 3}
    once, again = (rws.tidy(rws.fit(TEXT, frame, passes=k, **options)) for k in (1, 3))
    np.testing.assert_allclose(again["std_error"], once["std_error"], 0.01)


@pytest.mark.parametrize(
    ("convert", "half_life"),
    [
        (lambda t: t.to_numpy("datetime64[D]"), "10d"),
        (lambda t: t.to_numpy("datetime64[s]"), 10),
        (lambda t: t.to_numpy("datetime64[ns]"), "1w 3 Days"),
        (lambda t: t.dt.tz_localize("UTC").dt.tz_convert("America/New_York"), "240h"),
        (lambda t: list(t.dt.date), datetime.timedelta(10)),
        (lambda t: t.dt.strftime("%Y-%m-%dT%H:%M+02:00"), np.timedelta64(10, "D")),
        (lambda t: pl.Series(t).cast(pl.Date), pd.Timedelta("10D")),
        (lambda t: pl.Series(t).dt.replace_time_zone("Asia/Tokyo"), "14400min"),
        (lambda t: pa.array(t).cast(pa.date32()), "864000s"),
        (lambda t: pa.chunked_array([pa.array(t).cast(pa.timestamp("ms", "UTC"))]), "10d"),
        (lambda t: t.to_numpy("datetime64[ns]").astype(np.int64), np.int64(864 * 10**12)),
        (lambda t: t - START, 10),
    ],
)
def test_time_columns_of_every_type(rng, convert, half_life):
    frame = drifting(rng, 500).round({"t": 0})
    columns = dict(frame) | {"t": convert(START + pd.to_timedelta(frame.t, "D"))}
    assert_is_weighted_fit(rws.fit(TEXT, columns, time="t", half_life=half_life), frame)


def test_rows_that_are_left_out_do_not_move_the_clock(rng):
    frame = drifting(rng, 500)
    bad = frame[:3].assign(t=[np.nan, np.inf, 1e6], y=[0, 0, np.nan])
    state = rws.fit(TEXT, [bad, frame, bad], **FADING)
    with pytest.warns(RuntimeWarning, match="2 invalid rows"):
        assert_is_weighted_fit(state, frame)
    assert (rws.diagnostics(state).missing, rws.diagnostics(state).invalid) == (4, 2)
    with pytest.warns(RuntimeWarning, match="t is missing throughout"):
        rws.fit(TEXT, frame.assign(t=None), time="t", half_life="1d")


def test_a_leap_that_many_rows_confirm_is_followed_with_a_warning(rng):
    frame = drifting(rng, 500)
    state, later = rws.fit(TEXT, frame, **FADING), frame[:40].assign(t=2204)
    with pytest.warns(RuntimeWarning, match=r"t leaps from 99\.\d+ to 2204, which is 210 half"):
        assert rws.diagnostics(rws.update(state, later)).effective_rows == pytest.approx(40)
    with pytest.warns(RuntimeWarning, match="leaps"):
        rws.fit(TEXT, pd.concat([later, frame]), **FADING)
    with pytest.warns(RuntimeWarning, match="leaps"):
        rws.merge(rws.fit(TEXT, later, **FADING), state)
    with warnings.catch_warnings(action="error"):
        rws.fit(TEXT, pd.concat([later.assign(t=-2204), frame]), **FADING)


STRAY_ROUTES = {
    "first": lambda d, stray: rws.fit(TEXT, pd.concat([stray, d]), **FADING),
    "last": lambda d, stray: rws.fit(TEXT, [d, stray], **FADING),
    "alone and first": lambda d, stray: rws.fit(TEXT, [stray, *pieces(d)], **FADING),
    "in a stream": lambda d, stray: rws.stream(
        rws.formula(TEXT, **FADING), [d[:900], stray, d[900:]]
    ),
    "merged": lambda d, stray: rws.merge(*(rws.fit(TEXT, part, **FADING) for part in (stray, d))),
}


@pytest.mark.parametrize("time", [170, 1e9])
@pytest.mark.parametrize("route", STRAY_ROUTES)
def test_a_lone_time_far_ahead_is_set_aside(rng, route, time):
    frame = drifting(rng)
    state = STRAY_ROUTES[route](frame, frame[:1].assign(t=time, g="never used"))
    assert rws.diagnostics(state).invalid == 1
    with pytest.warns(RuntimeWarning, match="1 invalid rows"):
        assert_is_weighted_fit(state, frame)


def test_placeholders_among_the_dates_are_set_aside_and_named(rng):
    frame = drifting(rng)
    state = rws.fit(TEXT, frame.assign(t=frame.t.where(frame.index % 100 > 0, 9999)), **FADING)
    with pytest.warns(RuntimeWarning, match="30 invalid rows.*t is 9999, far ahead"):
        assert_is_weighted_fit(state, frame[frame.index % 100 > 0])


def test_a_leap_that_comes_a_row_at_a_time_is_followed_and_fit_loses_none_of_it(rng):
    frame = drifting(rng, 1000)
    frame.loc[970:, "t"] += 60
    parts = [frame[:970], *pieces(frame[970:], 1)]
    assert rws.diagnostics(rws.fit(TEXT, parts, passes=1, **FADING)).invalid == 2
    assert_is_weighted_fit(rws.fit(TEXT, iter(parts), **FADING), frame)


def test_rows_that_are_always_far_apart_are_all_used(rng):
    frame = drifting(rng, 50).assign(t=60 * np.arange(50))
    assert rws.diagnostics(rws.stream(rws.formula(TEXT, **FADING), pieces(frame, 1))).rows == 50


def test_a_row_that_is_left_out_does_not_move_the_clock(rng):
    frame, text = drifting(rng), "y ~ s(x, domain=(-9, 9))"
    extra = pd.concat([frame[:20].assign(t=900, y=1e200), frame[:20].assign(t=900, x=50)])
    found, right = (rws.fit(text, d, **FADING) for d in (pd.concat([frame, extra]), frame))
    assert rws.diagnostics(found).effective_rows == pytest.approx(
        rws.diagnostics(right).effective_rows
    )


def test_bad_arguments(rng):
    for half_life in (0, -1, np.nan, np.inf, "", "30", "0d", "-3d", "3M", "3 fortnights", "d"):
        with pytest.raises(ValueError, match="half_life must be"):
            rws.formula(TEXT, time="t", half_life=half_life)
    for half_life in (True, [30], np.timedelta64("NaT", "D")):
        with pytest.raises(TypeError, match="half_life must be"):
            rws.formula(TEXT, time="t", half_life=half_life)
    for alone in ({"time": "t"}, {"half_life": 3}):
        with pytest.raises(ValueError, match="go together"):
            rws.formula(TEXT, **alone)
    frame = drifting(rng, 500)
    with pytest.raises(ValueError, match="needs dates"):
        rws.fit(TEXT, frame, time="t", half_life="3d")
    with pytest.raises(ValueError, match="dates in some rows and numbers in others"):
        rws.fit(TEXT, [frame.assign(t=START), frame], **FADING)
