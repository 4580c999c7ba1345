"""The formula language: its labels, its arithmetic, and what it refuses."""

import builtins
import itertools

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from tables import encoded, frame, labels

import rwsjax as rws
from rwsjax.formulas.columns import read_column
from rwsjax.formulas.language.expressions import Expression
from rwsjax.formulas.language.syntax import parse_call


def working_design(state, batch):
    """[1, z] and every block in full, in plain NumPy."""
    layout, rows = state._model.columns, len(batch.y)
    parts = [np.ones((rows, 1))] + ([] if batch.z is None else [batch.z])
    for block in layout.blocks:
        part = np.ones((rows, 1))
        for a in block.axes:
            kind, room, _ = layout.axes[a]
            own = batch.x[:, [a]] if kind == "number" else batch.x[:, [a]] == np.arange(room)
            part = (part[:, :, None] * own[:, None]).reshape(rows, -1)
        parts.append(part)
    return np.concatenate(parts, 1)


def random_formulas():
    rng, names = np.random.default_rng(0), ["g", "h", "x", "year", "I(w > 2)"]
    terms = [c for k in (1, 2, 3) for c in itertools.combinations(names, k)]
    for _ in range(25):
        chosen = (rng.permutation(terms[k]) for k in rng.choice(len(terms), 3, replace=False))
        yield " + ".join(map(":".join, chosen)) + rng.choice(["", " - 1"])


def test_labels_and_contrasts_are_those_of_formulaic():
    d = frame()[::5]
    given = ["g * h * x", "g:h", "g + g:x", "x:year + g - 1", "C(year) + I(x ** 2) + np.log(w)"]
    for terms in [*given, *random_formulas()]:
        state, batch = encoded(f"y ~ {terms}", d[:100], d)
        model = state._model
        theirs = model_matrix(
            terms.replace("I(w > 2)", "big"), d.assign(big=pd.Categorical(d.w > 2))
        )
        assert model.labels() == [c.replace("big", "I(w > 2)") for c in theirs.columns], terms
        # Any working coefficients give the same θ as the user's that they map to.
        design = working_design(state, batch)
        beta = np.random.default_rng(1).normal(size=design.shape[1])
        beta[0] *= model.layout.intercept
        user = (np.asarray(model.layout.contrasts)[:, : len(beta)] @ beta)[: theirs.shape[1]]
        np.testing.assert_allclose(
            theirs.to_numpy() @ user, design @ beta, atol=1e-6, err_msg=terms
        )


def test_the_reference_is_declared_or_sorted_whatever_the_order_of_arrival():
    def levels(text, *values):
        return labels(f"y ~ {text}", *(pd.DataFrame({"g": v, "y": 0.0}) for v in values))[1:]

    assert levels("g", ["c"], ["a", "b"]) == ["g[T.b]", "g[T.c]"]
    assert levels("C(g)", [10], [9, 100]) == ["C(g)[T.10]", "C(g)[T.100]"]
    assert levels("C(g)", [1.0, 0.5]) == ["C(g)[T.1.0]"]
    assert levels("g", [True], [False]) == ["g[T.True]"]
    sizes = pd.CategoricalDtype(["tiny", "small", "large", "huge"])
    parts = (pd.Series(v, dtype=sizes) for v in (["huge"], ["large", "small"]))
    assert levels("g", *parts) == ["g[T.large]", "g[T.huge]"]
    assert levels("C(g, reference='b')", ["a", "c"], ["b"]) == [
        f"C(g, reference='b')[T.{level}]" for level in "ac"
    ]


def evaluate(text, **columns):
    frame = {name: read_column(name, values) for name, values in columns.items()}
    return Expression.of(parse_call(text)[1]).evaluate(frame).numeric().values


def test_missing_stays_missing_and_what_has_no_value_is_invalid():
    x, g, nan = [4.0, None, -1.0], ["a", "b", None], np.nan
    np.testing.assert_array_equal(evaluate("np.sqrt(x)", x=x), [2, nan, np.inf])
    np.testing.assert_array_equal(evaluate("I(x ** 0)", x=x), [1, nan, 1])
    np.testing.assert_array_equal(evaluate("0 < x < 5", x=x), [1, nan, 0])
    np.testing.assert_array_equal(evaluate("(g == 'a') & ~(x < 0)", x=x, g=g), [1, nan, nan])
    np.testing.assert_array_equal(evaluate("g != 'NA'", g=["NA", "EU"]), [0, 1])
    np.testing.assert_array_equal(evaluate("`a b` + a.b", **{"a b": [1], "a.b": ["2"]}), [3])
    days = np.array(["2013-05-31", "2013-06-01"], "datetime64[D]")
    np.testing.assert_array_equal(evaluate("t >= '2013-06-01'", t=days), [0, 1])
    with pytest.raises(ValueError, match="g is used as a number, but holds 'a'"):
        evaluate("g == 1", g=g)


def random_expression(rng, depth):
    """Its text, and the same in NumPy."""
    if not depth:
        name = rng.choice(["a", "b"])
        return name, lambda d: d[name]
    (left, f), (right, g) = (random_expression(rng, rng.integers(depth)) for _ in range(2))
    forms = {
        f"({left} + {right})": lambda d: f(d) + g(d),
        f"({left} * {right} - 2)": lambda d: f(d) * g(d) - 2,
        f"({left} / (1 + abs({right})))": lambda d: f(d) / (1 + np.abs(g(d))),
        f"({left} >= {right})": lambda d: 1.0 * (f(d) >= g(d)),
        f"log1p({left} ** 2)": lambda d: np.log1p(f(d) ** 2),
        f"(-{left} % 3)": lambda d: -f(d) % 3,
    }
    return list(forms.items())[rng.integers(len(forms))]


def test_random_expressions_agree_with_numpy(rng):
    data = {"a": rng.normal(size=50), "b": rng.normal(size=50)}
    for _ in range(300):
        text, plain = random_expression(rng, 4)
        np.testing.assert_allclose(evaluate(text, **data), plain(data), err_msg=text)


MISTAKES = {
    "y ~ x^2": (r"Write I\(x \*\* 2\)", "^"),
    "y ~ I(x^2)": (r"Write I\(x \*\* 2\)", "^"),
    "y ~ g + x**2": (r"Write I\(x \*\* 2\)", "**"),
    "y ~ g + lgo(x)": ("Did you mean 'log'", "lgo"),
    "y ~ s(x, perod=3)": ("Did you mean 'period'", "perod"),
    "y ~ s(x, k=2)": ("k must be a whole number", "k"),
    "y ~ g + s(x, w)": ("use te", "s"),
    "y ~ s(x):g": (r"s\(x, by=g\)", "s"),
    "y ~ log(s(x))": ("term of its own", "s"),
    "y ~ x + yaer": ("Did you mean 'year'", "yaer"),
    "y > 0 ~ x": (r"inside I\(...\)", ">"),
    "y ~ (x|g) + (x|w)": (r"write \(x \|\| g\)", "|"),
    "y ~ I(x[0])": ("not arithmetic", "x[0]"),
}


@pytest.mark.parametrize("text", MISTAKES)
def test_a_mistake_is_pointed_at(text):
    message, culprit = MISTAKES[text]
    with pytest.raises(ValueError, match=message) as caught:
        encoded(text, frame())
    *_, shown, mark = str(caught.value).split("\n")
    assert shown[mark.index("^") : len(mark)] == culprit


@pytest.mark.filterwarnings("ignore:The formula subtracts")
def test_no_text_is_run_as_code_and_none_hangs(rng, monkeypatch, tmp_path):
    d = {name: frame()[name].to_numpy()[:30] for name in ("y", "x", "g")}
    encoded("y ~ s(x) + g", d)  # so that nothing is imported later
    tokens = [*"xgy12()+-*:,~.`'[]^|=", " ", "**", "I(", "s(", "C(", "log(", "k=", "by=", "lambda:"]
    hostile = [
        f"I(__import__('pathlib').Path('{tmp_path}/ran').touch())",
        "I(x.__class__.__mro__)",
        "{[c for c in x]}",
        "s(x, k=9**9**9)",
        "I(x + 9**9**9**9)",
        "I(" + "-" * 5000 + "x)",
        "*".join(f"x{k}" for k in range(40)),
        "(" + "+".join(f"x{k}" for k in range(40)) + ")**30",
    ]
    texts = [*hostile, *("".join(rng.choice(tokens, rng.integers(1, 7))) for _ in range(1500))]
    monkeypatch.setattr(builtins, "eval", lambda *_: pytest.fail("eval was called"))
    accepted = 0
    for text in texts:
        try:
            rws.formula(f"y ~ {text}")._model.encoder.read(d, rws.equations.mean())
            accepted += 1
        except ValueError:
            pass
    assert accepted > 10 and not (tmp_path / "ran").exists()


def test_too_many_coefficients_are_refused_by_name():
    d = {"y": np.zeros(300_000), "x": np.zeros(300_000), "id": np.arange(300_000)}
    with pytest.raises(ValueError, match=r"id has 300,000 levels.*2,000 coefficients"):
        encoded("y ~ x + C(id)", d)
    with pytest.raises(ValueError, match="b has 60 levels"):
        encoded("y ~ C(a):C(b)", {"y": d["y"], "a": d["id"] % 50, "b": d["id"] % 60})
