"""Formulas mean what they say: the everyday forms, and those that R users type."""

import io

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline
from tables import chunks, distance, encoded, frame, labels, table

import rwsjax as rws
from rwsjax.formulas.language.parsing import parse
from rwsjax.formulas.sources import read_frame

BINOMIAL = rws.equations.binomial()


def values(term, data):
    """The numbers that a one-variable formula computes, on the host."""
    expression = parse(f"y ~ {term}").variables[0].expression
    columns = read_frame(data, [c for c in expression.columns if c not in ("pi", "np.pi")])
    return expression.evaluate(columns).numeric().values


def terms(text):
    return [term.label for term in parse(f"y ~ {text}").terms]


def remarks(text, *frames):
    return " ".join(encoded(text, *frames)[0]._model.encoder.remarks())


def random_terms(rng, depth):
    if not depth or rng.random() < 0.2:
        return rng.choice(
            [*"abcde", "log( a )", 'C(g,reference="x")', "`a b`", "{a+1}", "I(`a b`*2)"]
        )
    left, right = (random_terms(rng, depth - 1) for _ in range(2))
    if rng.random() < 0.15:
        return f"({left} + {right} + z + w) ** {rng.integers(1, 4)}"
    text = f"{left} {rng.choice(['+', '+', '+', '- ', ':', '*', '/', '%in%'])} {right}"
    return f"({text})" if rng.random() < 0.5 else text


def test_labels_and_order_are_those_of_formulaic(rng):
    compared = 0
    for _ in range(400):
        text = (
            rng.choice(["", "0 + ", "-1 + "]) + random_terms(rng, 2) + rng.choice(["", "-1", "+1"])
        )
        try:
            theirs = formulaic.Formula(f"y ~ {text}").rhs
        except TypeError:  # It cannot nest within no terms at all.
            continue
        expected = [":".join(factor.expr for factor in term.factors) for term in theirs]
        if expected:
            assert terms(text) == ["Intercept" if t == "1" else t for t in expected], text
            compared += 1
    assert compared > 350


def test_and_or_and_not_bind_as_in_r(rng):
    a, b = rng.integers(5, size=(2, 200))
    expected = {
        "a > 1 & a < 4": (a > 1) & (a < 4),
        "a > 1 && b < 4": (a > 1) & (b < 4),
        "a == 0 | a > 2 & b != 1": (a == 0) | ((a > 2) & (b != 1)),
        "!a > 1 & b < 2 || a + 1 == b": (~(a > 1) & (b < 2)) | (a + 1 == b),
        "(a > 1) & ~(b < 2)": (a > 1) & (b >= 2),
        "(a & b) < 1": (a == 0) | (b == 0),
        "a & b < 1": (a != 0) & (b == 0),
    }
    for text, truth in expected.items():
        assert_array_equal(values(f"I({text})", {"a": a, "b": b}), truth, text)
    assert terms("+".join(f"I({t})" for t in expected))[1:] == [f"I({t})" for t in expected]


def test_names_and_strings_are_read_as_typed():
    d = {"g": ["good", "a&b)"], "cost $": [6, 8], "cost %": [2, 4], "class": [1, 2], "µg": [3, 4]}
    d |= {"x 1": [1, 1], "x 10": [5, 6], "_0_0": [7, 7]}
    expected = {
        "I(`g` == 'good')": [1, 0],
        "I(g == 'a&b)')": [0, 1],
        "I(`cost $` / `cost %`)": [3, 2],
        "I(`x 10` + `x 1` + _0_0)": [13, 14],
        "I(class * µg)": [3, 8],
    }
    for text, truth in expected.items():
        assert_array_equal(values(text, d), truth, text)
        assert terms(text) == ["Intercept", text]
    assert parse("y ~ s(`age`, by=age_group) + log(`g`) + `1`").columns == [
        *("y", "g", "1", "age_group", "age")
    ]


@pytest.mark.parametrize("zone", ["America/Denver", "Australia/Lord_Howe", "+05:30", "UTC"])
def test_a_date_is_compared_in_the_columns_own_zone(zone):
    t = pd.Series(pd.date_range("2025-03-01", "2025-04-10", freq="150min", tz=zone))
    d = pd.DataFrame({"t": t, "day": pd.Timestamp("2025-03-20")})
    arrow = pa.Table.from_pandas(d)
    kinds = [d, arrow, arrow.to_pandas(types_mapper=pd.ArrowDtype), d.astype({"t": object})]
    kinds += [d.astype({"t": "category"}), pd.read_csv(io.StringIO(d.to_csv()))]
    kinds += [pl.from_pandas(d)] if zone[0] != "+" else []
    exact = t[100].tz_localize(None).isoformat()
    expected = {
        "t >= '2025-03-09 04:00'": t >= "2025-03-09 04:00",
        "'2025-04-06 03:00' > t": t < "2025-04-06 03:00",
        f"t == '{exact}'": t.index == 100,
        "t >= day": t >= "2025-03-20",
        "t >= '2025-03-20T00:00Z'": t >= pd.Timestamp("2025-03-20", tz="UTC"),
    }
    for data in kinds:
        for text, truth in expected.items():
            assert_array_equal(values(f"I({text})", data), truth, text)


def test_everyday_functions(rng):
    d = {"x": rng.uniform(1, 9, 20), "z": np.append(rng.uniform(1, 9, 19), np.nan)}
    for prefix in ("", "np."):
        for name in ("log10", "log2", "expm1", "sin", "cos", "floor"):
            assert_array_equal(values(f"{prefix}{name}(x)", d), getattr(np, name)(d["x"]))
        for name in ("minimum", "maximum"):
            assert_array_equal(values(f"{prefix}{name}(x, z)", d), getattr(np, name)(*d.values()))
        assert_allclose(values(f"sin(2 * {prefix}pi * x / 7)", d), np.sin(2 * np.pi * d["x"] / 7))


def test_a_column_named_pi_wins_and_the_first_rows_decide():
    d = {"y": [0.0, 1], "x": [1.0, 2]}
    with_pi = d | {"pi": [10.0, 20]}

    def response(*frames):
        return encoded("I(pi * x) ~ y", *frames)[1].y

    assert_allclose(response(d), [np.pi, 2 * np.pi], rtol=1e-6)
    assert_allclose(response(d, with_pi), [np.pi, 2 * np.pi], rtol=1e-6)
    assert_allclose(response(with_pi), [10, 40])
    for text, frames in [("I(pi * x)", [with_pi, d]), ("pi", [d]), ("I(`pi` * x)", [d])]:
        with pytest.raises(ValueError, match="no column 'pi'"):
            encoded(f"y ~ {text}", *frames)
    with pytest.raises(ValueError, match="pi was a column in one"):
        rws.merge(*(encoded("y ~ I(pi * x)", part)[0] for part in (d, with_pi)))


def test_factors_powers_and_intervals():
    d = {"y": [0, 1, 2, 3], "a": [1, 2, 3, 3], "g": list("abcc"), "x": [1, 10, 10.5, 20]}
    for call in ("factor(a)", "as.factor(a)", "C(a, Treatment)"):
        assert labels(f"y ~ {call}", d)[1:] == [f"{call}[T.2]", f"{call}[T.3]"]
    for call in ("C(g, Treatment('b'))", "C(g, Treatment(reference='b'))"):
        assert labels(f"y ~ {call}", d)[1:] == [f"{call}[T.a]", f"{call}[T.c]"]
    assert terms("poly(x, 3) + x") == ["Intercept", "x", "I(x ** 2)", "I(x ** 3)"]
    assert terms("(poly(x, 2, raw=TRUE) + g) ** 2") == terms("(x + I(x ** 2)) * g")
    assert labels("y ~ poly(a, 2)", d | {"a": list("1233")})[1:] == ["a", "I(a ** 2)"]
    assert_array_equal(values("poly(-x + 1, 1)", d), [0, -9, -9.5, -19])
    call = "cut(x, c(-Inf, 5, 10, 20))"
    assert labels(f"y ~ {call}", d)[1:] == [f"{call}[T.(5, 10]]", f"{call}[T.(10, 20]]"]


@pytest.mark.parametrize("options", ["", ", right=False", ", include_lowest=True"])
def test_cut_agrees_with_pandas(options):
    d = {"x": np.array([-1, 0, 5, 10, 15, 20, 21, np.nan])}
    expression = parse(f"y ~ cut(x, [0, 10, 20]{options})").variables[0].expression
    with pytest.warns(RuntimeWarning, match="lie in no interval of cut"):
        found = expression.evaluate(read_frame(d, ["x"]))
    theirs = pd.cut(d["x"], [0, 10, 20], "right" not in options, include_lowest="low" in options)
    assert_array_equal(found.values, theirs.codes)


def test_random_effects_in_either_spelling():
    same = {
        "(1 | g)": ["re(g)"],
        "(1|a/b)": ["re(a)", "re(a:b)"],
        "re(a / b / c)": ["re(a)", "re(a:b)", "re(a:b:c)"],
        "(1 | a:b)": ["re(a:b)"],
        "(0 + x | g)": ["re(g, by=x)"],
        "(x || g)": ["re(g)", "re(g, by=x)"],
        "(log(x) - 1 | `a b`)": ["re(`a b`, by=log(x))"],
        "re(a/b, by=x >= 1e-3)": ["re(a, by=x >= 0.001)", "re(a:b, by=x >= 0.001)"],
        "re(100 * a + b // 2)": ["re(100 * a + b // 2)"],
    }
    for text, expected in same.items():
        assert terms(text) == ["Intercept", *expected]
        assert parse(f"y ~ {text}").meaning == parse(f"y ~ {' + '.join(expected)}").meaning
    parts = [{"a": [1, 2, 2], "b": [2, 4, None]}, {"a": [1.0, 2.0, 2.0], "b": ["2", "4", "2"]}]
    parts += [{"a": ["p:q", "p", "p"], "b": ["r", "q:r", "q:r"]}]
    state, _ = encoded("y ~ re(a:b)", *(part | {"y": [0, 1, 2]} for part in parts))
    names = state._model.encoder.book.codings[0].names
    assert set(names) == {"1:2", "2:4", "2:2", r"p\:q:r", r"p:q\:r"}


REFUSALS = {
    "bs(age, df=6)": "write s(age)",
    "splines.ns(age, 3)": "write s(age)",
    "cr(age, df=4)": "write s(age)",
    "ti(a, b)": "write te(a, b)",
    "scale(age)": "I((age - ",
    "center(age)": "I((age - ",
    ".": "Name them",
    "s(age, bs='cr')": "write s(age)",
    "s(g, bs='re')": "write re(g)",
    "s(age, 4)": "s(age, k=4)",
    "s(age, df=5)": "s(age, k=5)",
    "(x | g) + (x | a)": "(x || g)",
    "x + a | g + a": "a + [x ~ g]",
    "x - offset(log(o))": "+ offset(-log(o))",
    "re(x / 10)": "inside I(...)",
    "re(g, by=C(h))": "re(a:b)",
    "C(g, Sum)": 'Treatment("b")',
    "poly(x, 2, raw=False)": "plain powers",
    "cut(x, 3)": "cut(x, [0, 10, 20])",
    "s(x, knots=[1, 2])": "domain=(0, 10)",
    "s(x, knots=[0, 2], domain=(0, 3))": "interior",
    "asin(x)": "add a column",
    "cbind(a, b)": "whole response",
}


@pytest.mark.parametrize("text", REFUSALS)
def test_a_refusal_gives_the_form_that_works(text):
    with pytest.raises(ValueError) as caught:
        rws.formula(f"y ~ {text}")
    assert REFUSALS[text] in str(caught.value) and "Did you mean" not in str(caught.value)


@pytest.mark.filterwarnings("error")
def test_no_part_vanishes_without_a_word():
    for text in ("a - b", "(a - 1)", "a + (b - a)"):
        with pytest.warns(UserWarning, match="subtracts .* no effect"):
            rws.formula(f"y ~ {text}")
    rws.formula("y ~ 0 + a * b - a:b - 1")
    first, second = ({"y": [0, 1], "x": x, "g": ["a", "a"]} for x in ([1, 2], [3, 9]))
    assert "I(x > 5) is False in every row" in remarks("y ~ I(x > 5)", first)
    assert "g is a in every row" in remarks("y ~ x * g", first)
    assert "g is a in every row" in remarks("y ~ re(g)", first)
    assert "x is constant so far" in remarks("y ~ s(x)", first | {"x": [1, 1]})
    assert not remarks("y ~ I(x > 5)", first, second) + remarks("y ~ 0 + g", first)


@pytest.mark.parametrize(
    ("parts", "y", "event"),
    [
        ([["No", "No"], ["Yes", "yes ", "NO", None, "NA"]], [1, 1, 0, np.nan, np.nan], "Yes"),
        ([["y"], ["n", "y"]], [0, 1], "y"),
        ([["TRUE"], [False, True]], [0, 1], "TRUE"),
        ([["won", "lost"], ["won"]], [1], "won"),
        ([["some", "none", "NA"]], [1, 0, np.nan], "some"),
        ([pd.Categorical(["died", "alive"], ["died", "alive"])], [0, 1], "alive"),
        ([pd.Categorical(["no", "yes"], ["yes", "no"])], [0, 1], "yes"),
    ],
)
def test_a_text_response_has_a_named_event(parts, y, event):
    state, batch = encoded("y ~ 1", *({"y": part} for part in parts), equation=BINOMIAL)
    assert_array_equal(batch.y, y)
    assert f"y is {event!r}" in state._model.encoder.describe()[0]


def test_a_text_response_is_never_guessed():
    def start(*parts):
        return encoded("y ~ 1", *({"y": part} for part in parts), equation=BINOMIAL)[0]

    for parts, message in [
        ([["won", "won"]], "hold only 'won'"),
        ([["yes", "no", "maybe"]], "holds 'maybe'"),
        ([["won", "lost"], ["Won"]], "now holds 'Won'"),
        ([["won", "lost"], [0, 1]], "now holds 0"),
        ([[0, 1], ["won", "lost"]], "numbers in some rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            start(*parts)
    with pytest.raises(ValueError, match="the event 'b' in some rows"):
        rws.merge(start(["a", "b"]), start(pd.Categorical(["a", "b"], ["b", "a"])))
    with pytest.raises(ValueError, match=r"I\(y == 'yes'\)"):
        encoded("y ~ 1", {"y": ["yes", "no"]})


def test_successes_and_failures_are_counted_rows():
    d = {"k": [2, 0, 0, None, -1, 3], "m": [5, 4, 0, 4, 4, 6], "x": [1, 2, 3, 4, 5, None]}
    d["n"] = [2, 1, 1, 1, 1, 1]
    _, batch = encoded("cbind(k, m - k) ~ x", d, equation=BINOMIAL, frequency="n")
    assert_array_equal(batch.y, [1, 0] * 6)
    assert_array_equal(batch.frequency, [4, 6, 0, 4, 0, 0, np.nan, 0, np.inf, 0, 6, 0])
    with pytest.raises(ValueError, match=r"needs the equation equations\.binomial"):
        rws.formula("cbind(k, f) ~ x")
    with pytest.raises(ValueError, match=r"write cbind\(k, f\)"):
        rws.formula("k + f ~ x", BINOMIAL)


def test_cbind_and_a_text_response_give_the_fit_of_the_0_1_rows():
    d = frame().assign(x=lambda d: d.x.round())
    full = smf.glm("event ~ x + g + h", d, family=sm.families.Binomial()).fit(cov_type="HC0")
    plain = full.model.fit().bse
    counted = d.groupby(["x", "g", "h"]).event.agg(k="sum", m="size").reset_index()
    words = rws.fit("bought ~ x + g + h", d.assign(bought=np.where(d.event, "Yes", "No")), BINOMIAL)
    for state in (words, rws.fit("cbind(k, m - k) ~ x + g + h", chunks(counted, 50), BINOMIAL)):
        assert distance(state, full) < 1e-2
        assert_allclose(table(state, robust=False).std_error[full.bse.index], plain, rtol=1e-2)
    assert_allclose(table(words).std_error[full.bse.index], full.bse, rtol=1e-2)
    assert "bought is 'Yes'" in rws.summary(words)


@pytest.mark.filterwarnings("ignore:.*degrees of freedom")  # The curve is made to need them all.
def test_a_smooth_lies_on_the_knots_that_were_given(rng):
    knots, x = [1001, 1002, 1005], np.append(rng.uniform(1000, 1010, 2000), [1000, 1010])
    curve = BSpline([1000] * 4 + knots + [1010] * 4, [0, 3, -2, 4, 0, 1, 2], 3)
    d = {"x": x, "y": rng.normal(curve(x), 0.01)}
    state = rws.fit(f"y ~ s(x, knots={knots}, domain=(1000, 1010))", d)
    grid = np.linspace(1000, 1010, 41)
    assert_allclose(rws.predict(state, {"x": grid}).value, curve(grid), atol=0.01)
    slope = rws.predict(state, grid, term="s(x)", derivative=1).value
    assert_allclose(slope, curve.derivative()(grid), atol=0.1)


@pytest.mark.filterwarnings("ignore:The MLE may be on the boundary")
def test_nested_intercepts_and_random_slopes_agree_with_statsmodels(rng):
    cell = np.repeat(np.arange(48), 10)
    d = pd.DataFrame({"a": 1 + cell // 4, "b": 1 + cell % 4, "x": rng.normal(20, 30, 480)})
    effects = rng.normal(size=12)[d.a - 1] + rng.normal(0, 0.05, 12)[d.a - 1] * d.x
    d["y"] = effects + rng.normal(0, 0.6, 48)[cell] + rng.normal(0, 0.3, 480)
    parts = {"a": "1", "b": "0 + C(b)", "x": "0 + x"}
    full = smf.mixedlm("y ~ x", d, groups="a", re_formula="0", vc_formula=parts).fit(
        method="nm", maxiter=5000
    )
    state = rws.fit("y ~ x + (1 | a/b) + (0 + x | a)", chunks(d, 160))
    assert_allclose(rws.predict(state, d).value, full.fittedvalues, atol=5e-3)
    assert_allclose(rws.glance(state)["dispersion"], full.scale, rtol=1e-2)
    shown = [line for line in rws.summary(state).splitlines() if "standard deviation" in line]
    spreads = np.append(full.vcomp, full.scale) ** 0.5
    assert_allclose([float(line.split()[-1]) for line in shown], spreads, rtol=2e-2)
    assert_allclose(rws.variances(state)["std_dev"], spreads, rtol=2e-2)
    slopes = rws.predict(state, {"a": [1, 2], "x": 1}, term="(0 + x | a)").value
    assert_allclose(slopes, [full.random_effects[a].iloc[-1] for a in (1, 2)], atol=1e-3)
