"""`to_sql` gives what `predict` gives, in DuckDB and in SQLite."""

import contextlib
import sqlite3

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.special import ndtr

import rwsjax as rws
from rwsjax import equations

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

ODD = [
    "it's",
    'a "b"',
    "x; DROP TABLE t; --",
    "größe",
    "年齢",
    "سن",
    "a:b\\",
    "/* {0} %s",
    "select",
    "?1",
]


def in_databases(sql, data):
    """Returns the expression's values in each database. DuckDB keeps a NaN apart from NULL."""
    table = pa.table({name: pa.array(values) for name, values in data.items()})
    with contextlib.closing(sqlite3.connect(":memory:")) as lite, duckdb.connect() as duck:
        names = ", ".join('"' + name.replace('"', '""') + '"' for name in data)
        lite.execute(f"CREATE TABLE t ({names})")
        rows = zip(*table.to_pydict().values(), strict=True)
        lite.executemany(f"INSERT INTO t VALUES ({', '.join('?' * len(data))})", rows)
        duck.from_arrow(table).create("t")
        return [
            [v for (v,) in db.execute(f"SELECT {sql} FROM t ORDER BY rowid").fetchall()]
            for db in (lite, duck)
        ]


def check(state, data):
    expected = rws.predict(state, data).value
    for found in in_databases(rws.to_sql(state), data):
        assert [value is None for value in found] == np.isnan(expected).tolist()
        np.testing.assert_allclose(np.array(found, float), expected, 1e-9, 1e-9)
    assert np.isfinite(expected).any()
    return expected


def draw(rng, rows, *, new=False):
    """Returns columns of each type. New ones go further, and have gaps and unseen levels."""
    reach = 1 + new
    data = {
        "x": rng.normal(0, reach**2, rows),
        "w": rng.uniform(0.5 - new, 4 * reach, rows),
        "skew": rng.lognormal(0, 1.5, rows) * reach**4 - new,
        "year": rng.integers(2000, 2000 + 20 * reach, rows),
        "k": rng.integers(-3 - new, 4, rows),
        "g": rng.choice(ODD[: 4 + new], rows).tolist(),
        "h": rng.choice(ODD[5 : 8 + new], rows).tolist(),
        "r": rng.choice([*ODD, "", "1", "1.0"][: 12 + new], rows).tolist(),
        "flag": (rng.random(rows) < 0.5).tolist(),
    }
    for name, values in data.items() if new else ():
        data[name] = values = list(values.tolist() if hasattr(values, "tolist") else values)
        gaps = [None, np.nan, np.inf, -np.inf, 0.0] if type(values[0]) is float else [None]
        for row, gap in zip(rng.choice(rows, len(gaps), replace=False), gaps, strict=True):
            values[row] = gap
    return data


def with_response(rng, data):
    signal = (
        np.sin(data["x"]) + 0.1 * data["k"] + 0.3 * np.sin(np.unique(data["r"], False, True)[1])
    )
    mean = np.exp(signal / 2)
    binary = 1 * (rng.random(len(mean)) < mean / (1 + mean))
    return data | {
        "y": rng.gamma(4, mean / 4),
        "count": rng.poisson(rng.gamma(2, mean)),
        "won": binary,
    }


TERMS = [
    "{x} * {g}",
    "{g} * {h} + {flag}",
    "{x}:{w}:{h}",
    "poly({year}, 2) + C({k})",
    "log({w}) + sqrt({w}) + log1p({skew})",
    "I({year} / 7) + I({year} // {k} > 900) + I({x} % -2) + C({k} % 3)",
    "minimum({w} / {k}, 3):I({k} >= 0) + maximum(log({w}), 0.5)",
    "I({x} > 0 & {w} < 2 | !{flag}) + I(0 < {x} <= 1)",
    "I({g} == \"it's\") + I({k} != '1') + I({g} == {r})",
    "cut({w}, [0.5, 1, 2, inf], right=False) + cut({k}, [-3, 0, 3], include_lowest=True)",
    "sin(pi * {x}) + I(cos({w}) * exp(-abs({x}))) + I(expm1({x} / 9) - log2({w}) * log10({w}))",
    "I({w} ** {x} / 50) + C(floor({w})) + I(-{k} ** 3)",
    "s({x})",
    "s({skew}, k=10)",
    "s({x}, monotone='increasing')",
    "s({x}, by={g}, k=6) + s({w}, by={k}, k=5)",
    "s({year}, period=7, k=6) + s({x}, period=2.5, k=5)",
    "s({w}, domain=(0, 5), k=7) + s({x}, knots=[-1, 0, 0.5], domain=(-5, 5))",
    "te({x}, {w}, k=4)",
    "{x} + s({x}, k=8)",
    "re({r}) + re({g}, by={x})",
    "re({g}:{k}) + re({h}:{flag})",
    "fe({r}) + {w}",
    "fe({g}:{h}) + fe({k})",
    "offset(log({w})) + offset({k} / 10)",
]

EQUATIONS = [
    ("y", equations.mean()),
    ("count", equations.poisson()),
    ("won", equations.binomial()),
    ("y", equations.gamma()),
    ("won", equations.binomial("probit")),
    ("y", equations.quantile(0.7)),
    ("count", equations.negative_binomial()),
    ("won", equations.binomial("cloglog")),
    ("count", equations.tweedie(1.5)),
    ("y", equations.huber()),
]


def check_terms(rng, terms, response, equation):
    """Checks a formula of these terms, in which the columns have odd names."""
    data, new = with_response(rng, draw(rng, 400)), draw(rng, 80, new=True)
    names = dict(zip(new, rng.permutation(ODD).tolist(), strict=False))
    right = " + ".join(terms).format(**{name: f"`{odd}`" for name, odd in names.items()})
    data, new = ({names.get(k, k): v for k, v in own.items()} for own in (data, new))
    check(rws.fit(f"{response} ~ {right}", data, equation), new)


@pytest.mark.parametrize("term", TERMS)
def test_each_kind_of_term(rng, term):
    check_terms(rng, [term], "y", None)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_random_formulas(seed):
    rng = np.random.default_rng(seed)
    check_terms(rng, rng.choice(TERMS, 3, replace=False), *EQUATIONS[seed % len(EQUATIONS)])


@pytest.mark.parametrize(("response", "equation"), EQUATIONS[1:], ids=repr)
def test_each_link(rng, response, equation):
    check_terms(rng, ["{x} + {g}"], response, equation)


@pytest.mark.parametrize(
    ("text", "equation"),
    [
        ("Surv(y, won) ~ s(x) + g + strata(h)", None),
        ("I(y / (1 + y)) ~ s(x) + g", equations.beta()),
        (["count ~ s(x) + offset(k / 9)", "~ g + w"], equations.zero_inflated_poisson()),
        (["count ~ x + g", "~ w"], equations.negative_binomial()),
    ],
)
def test_outcomes_with_other_parameters(rng, text, equation):
    check(rws.fit(text, with_response(rng, draw(rng, 400)), equation), draw(rng, 80, new=True))


@pytest.mark.parametrize("link", ["probit", "cloglog", "logit"])
def test_small_chances_keep_their_digits(rng, link):
    data = {"t0": rng.normal(size=200), "y": rng.integers(0, 2, 200)}
    state = rws.fit("y ~ offset(t0)", data, equations.binomial(link))
    new = {"t0": np.r_[-1000, np.linspace(-30, 9, 200), 1000]}
    theta = rws.predict(state, new, scale="link").value
    expected = ndtr(theta) if link == "probit" else rws.predict(state, new).value
    for found in in_databases(rws.to_sql(state), new):
        np.testing.assert_allclose(found, expected, 1e-9, 1e-300)


def test_what_the_data_leave_open_is_null(rng):
    data = pd.DataFrame(with_response(rng, draw(rng, 400))).assign(twice=lambda d: 2 * d.x + 1)
    new = data.assign(twice=data.twice + (data.index % 2))[:80].to_dict("list")
    cells = data[(data.g != ODD[0]) | (data.h != ODD[5])]
    for text, rows in [
        ("y ~ g * h", cells),
        ("y ~ x + twice", data),
        ("y ~ x + twice + fe(g)", data),
    ]:
        assert np.isnan(check(rws.fit(text, rows), new)).any()


def test_a_far_x_is_not_taken_for_an_open_one(rng):
    state = rws.fit("y ~ x + s(x, k=8)", with_response(rng, draw(rng, 400)))
    new = {"x": [1e4, -1e11], "y": [0, 0]}
    assert np.isfinite(check(state, new)).all() and rws.evaluate(state, new)["rows"] == 2


def test_large_terms_whose_levels_have_names(rng):
    ids = rng.integers(0, 600, 3000)
    data = {"id": 2**60 + ids, "t": 1e6 * ids + rng.random(3000), "z": rng.normal(size=3000)}
    data |= {"y": rng.normal(size=600)[ids] + data["z"], "won": rng.integers(0, 2, 3000)}
    new = {name: values[:60] + (np.arange(60) == 0) * 999 for name, values in data.items()}
    assert np.isnan(check(rws.fit("y ~ t + fe(id)", data), new)[0])
    assert np.isfinite(check(rws.fit("y ~ z + re(id)", data), new)[0])
    assert np.isnan(check(rws.fit("won ~ z + fe(id)", data, equations.binomial()), new)[1:]).any()


def test_instruments_are_not_read(rng):
    data = with_response(rng, draw(rng, 400))
    data["d"] = data["w"] + (np.array(data["h"]) == ODD[5]) + data["y"]
    check(rws.fit("y ~ x + [d ~ w + h]", data), {"x": data["x"], "d": data["d"]})


@pytest.mark.slow
def test_more_terms_than_an_expression_may_be_deep(rng):
    data = {f"x{k}": rng.normal(size=1200) for k in range(1050)}
    state = rws.fit("y ~ " + " + ".join(data), data | {"y": rng.normal(size=1200)})
    check(state, {name: values[:3] for name, values in data.items()})


def test_sqlite_does_not_take_text_for_zero(rng):
    state = rws.fit("y ~ x", {"x": rng.normal(size=50), "y": rng.normal(size=50)})
    with contextlib.closing(sqlite3.connect(":memory:")) as lite:
        query = f"SELECT {rws.to_sql(state)} FROM (SELECT ? AS x)"
        found = [lite.execute(query, [x]).fetchone()[0] for x in ("", "NA", "1.5")]
    assert found == [None, None, pytest.approx(rws.predict(state, {"x": 1.5}).value[0])]


@pytest.mark.parametrize(
    ("text", "equation", "message"),
    [
        ("y ~ fe(many)", None, r"large term fe\(many\)"),
        ("y ~ fe(a) + fe(b)", None, r"several large terms, fe\(a\) and fe\(b\)"),
        ("y ~ day", None, "day, which is a time"),
        ("y ~ C(day)", None, "levels are times"),
        ("y ~ C(I(day))", None, "levels are times"),
        ("y ~ re(day:k)", None, "levels are times"),
        ("y ~ I(day > '2024-01-02')", None, "2024-01-02"),
        ("y ~ re(short)", None, "short floats"),
        ("y ~ x + X", None, "'x' and 'X'"),
        (f"y ~ {'log1p(' * 12}abs(x){')' * 12}", None, "nested too deeply"),
        ("y ~ x", equations.normal(), "normal, whose prediction is several"),
        ("k ~ x", equations.multinomial(3), "multinomial, whose prediction is several"),
        ("y ~ x", equations.from_score(lambda theta, row: row.y - theta), "your own equation"),
    ],
)
def test_refusals(rng, text, equation, message):
    row = np.arange(4200)
    data = {name: rng.normal(size=len(row)) for name in "xXy"}
    data |= {"many": row // 2, "a": row % 601, "b": row // 7, "k": row % 3}
    data["short"] = (row % 3 / 10).astype(np.float32)
    data["day"] = np.datetime64("2024-01-01") + row % 4
    state = rws.update(rws.formula(text, equation), data)
    with pytest.raises(ValueError, match=message):
        rws.to_sql(state)


def test_only_a_fitted_formula_has_sql():
    for state in (rws.formula("y ~ x"), rws.parametric(equations.mean())):
        with pytest.raises(ValueError, match="to_sql cannot write"):
            rws.to_sql(state)


@pytest.mark.parametrize("term", ["I(x > 0.3)", "I(2 * x == 0.6)", "cut(x, [0, 0.3, 1])"])
def test_a_short_float_meets_a_threshold_as_it_is_written(term):
    data = {"x": np.float32([0.1, 0.3, 0.7] * 20), "y": np.arange(60) % 3 * 5.0}
    state = rws.fit(f"y ~ {term}", data)
    found = in_databases(rws.to_sql(state), data)[1]  # SQLite has no short floats.
    np.testing.assert_allclose(found, rws.predict(state, data).value, 1e-9, 1e-9)
