"""A formula's file keeps its meaning, and neither its text nor its codebook is trusted."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from format_3.dispersion import make as dispersion
from format_3.grammar.make import FORMULAS, answers, frame
from format_4 import make as current
from format_5 import make as fifth
from numpy.testing import assert_allclose, assert_array_equal
from support import tally
from tables import encoded

import rwsjax as rws
from rwsjax.formulas.language.parsing import parse

RELEASED = Path(__file__).parents[1] / "format_3" / "grammar"


@pytest.mark.parametrize("name", ["dates", "misread"])
@pytest.mark.filterwarnings("ignore:.*(none of its rows|in every row)")
def test_a_released_file_keeps_the_meaning_that_it_was_fitted_with(name, tmp_path):
    expected = json.loads((RELEASED / "expected.json").read_text())[name]
    rws.save(rws.load(RELEASED / f"{name}.rws"), tmp_path / "again")
    state = rws.load(tmp_path / "again")
    assert [term.label for term in state._model.encoder.specification.terms][1:] == expected[
        "terms"
    ]
    assert_allclose(answers(state), expected["saved"], atol=5e-3)
    assert_allclose(answers(rws.update(state, frame(1))), expected["continued"], atol=5e-3)
    assert "read as by rwsjax 0.2" in state._model.encoder.describe()[0]


def test_a_released_file_encodes_rows_as_its_release_did():
    d = frame(1)
    x = rws.encode(rws.load(RELEASED / "dates.rws"), d)[1].x[:, 0]
    assert_array_equal(x, d.t >= pd.Timestamp("2025-06-03", tz="UTC"))
    state, batch = rws.encode(rws.load(RELEASED / "misread.rws"), d)
    codings = state._model.encoder.book.codings
    assert_array_equal(batch.x[:, 0], d.x > 0)
    assert codings[1].names == ("False",) and len(codings[3]) == (d.a / d.b).nunique()


def test_a_released_checkpoint_resumes_and_merges(tmp_path):
    expected = json.loads((RELEASED / "expected.json").read_text())["stream"]["continued"]
    path, text = shutil.copy(RELEASED / "stream.rws", tmp_path), FORMULAS["stream"]
    merged = rws.merge(rws.load(path), rws.fit(text, frame(1)))
    parts, copy = [frame(0), frame(1)], shutil.copy(path, tmp_path / "copy")
    resumed = rws.stream(rws.load(copy), parts, checkpoint=copy)
    for state in (merged, resumed, *(rws.fit(text, parts, checkpoint=path) for _ in range(2))):
        assert tally(state)["rows"] == 800 and not state._model.encoder.describe()
        assert_allclose(answers(state), expected, atol=1e-4)
    with pytest.warns(RuntimeWarning, match="compared dates in UTC"):
        rws.merge(rws.load(RELEASED / "dates.rws"), rws.fit(FORMULAS["dates"], frame(1)))


@pytest.mark.parametrize("name", current.FORMULAS)
def test_files_of_format_4_open_resume_and_learn(name, tmp_path):
    folder = Path(current.__file__).parent
    expected = json.loads((folder / "expected.json").read_text())[name]
    state = rws.load(path := shutil.copy(folder / f"{name}.rws", tmp_path))
    assert rws.tidy(state)["term"] == expected["terms"]
    assert_allclose(current.answers(state), expected["saved"], atol=1e-4)
    assert tally(rws.stream(state, current.frame(0), checkpoint=path)) == tally(state)
    later = rws.update(state, current.frame(1))
    assert_allclose(current.answers(later), expected["continued"], atol=2e-3)


@pytest.mark.parametrize("name", fifth.MODELS)
def test_files_of_format_5_open_and_learn(name):
    folder = Path(fifth.__file__).parent
    expected = json.loads((folder / "expected.json").read_text())[name]
    state = rws.load(folder / f"{name}.rws")
    assert_allclose(fifth.answers(state), expected["saved"], atol=1e-4)
    later = rws.update(state, fifth.frame(1))
    assert_allclose(fifth.answers(later), expected["continued"], atol=2e-3)


def rewrite(path, state, change):
    """Saves the state with its header altered by `change`."""
    rws.save(state, path)
    arrays = dict(np.load(path))
    change(header := json.loads(arrays["header"].tobytes()))
    with open(path, "wb") as file:
        np.savez(file, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    return path


def test_states_whose_formulas_mean_different_things_do_not_merge(tmp_path):
    state, _ = encoded("y ~ I(x > 0 & a < 3)", frame(0))
    old = rws.load(rewrite(tmp_path / "state", state, lambda h: h["learned"].pop("grammar")))
    with pytest.raises(ValueError, match="another meaning"):
        rws.merge(state, old)


def test_a_codebook_is_checked_when_it_is_loaded(tmp_path):
    state, _ = encoded("y ~ x + g + s(pi)", frame(0), cluster="a")
    assert rws.load(rewrite(tmp_path / "state", state, dict))
    codings = [
        *((0, c) for c in ({"unit": np.nan}, {"unit": 0}, {"origin": "1"}, {"peak": -1})),
        *((1, {"names": names}) for names in (["a", "a"], [1, 2], ["a"], ["a", "b" * 10_001])),
        (1, {"ranks": [0.5, None]}),
        *((2, c) for c in ({"low": 9.0}, {"high": np.inf}, {"added": [np.nan]})),
        *((2, {"added": added}) for added in ([1e9], [0.3, 0.3], "a")),
    ]
    books = [{"origin": np.inf}, {"clusters": [1, 1]}, {"clusters": [-1]}, {"grammar": 3}]
    books += [{"codings": []}, {"outcomes": ["a"]}, {"constants": ["x"]}, {"groups": 0}]
    changes = [lambda h, k=k, c=c: h["learned"]["codings"][k].update(c) for k, c in codings]
    changes += [lambda h, c=c: h["learned"].update(c) for c in books]
    for change in [*changes, lambda h: h["learned"]["codings"].reverse()]:
        with pytest.raises(ValueError, match="corrupt"):
            rws.load(rewrite(tmp_path / "state", state, change))


def names(count, sign):
    return sign.join(f"x{k}" for k in range(count))


def test_a_power_is_expanded_only_as_far_as_it_goes():
    assert [term.label for term in parse("y ~ (a + b) ** 999999999").terms][1:] == ["a", "b", "a:b"]
    assert len(parse(f"y ~ ({names(10, '+')}) ** 4").terms) == 1 + 10 + 45 + 120 + 210
    assert len(parse("y ~ " + "(" * 9000 + "a" + ")" * 9000).terms) == 2


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on memory")
def test_vast_formulas_are_refused_within_little_memory(tmp_path):
    import resource

    texts = [f"({names(40, '+')}) ** 30", names(40, "*"), f"re({names(3000, '/')})", "x" * 10**6]
    texts += [":".join(f"poly(x{k}, 20)" for k in range(8)), f"I({names(5000, '&')})"]
    empty, path = rws.formula("y ~ x"), tmp_path / "state"
    crossed = {"y": [1, 2]} | {f"x{k}": ["a", "b"] for k in range(30)}
    small, _ = encoded(f"y ~ {names(30, '+')}", crossed)

    def load(state, text):
        rws.load(rewrite(path, state, lambda h: h["model"]["arguments"].update(text=f"y ~ {text}")))

    before = resource.getrlimit(resource.RLIMIT_AS)
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 256 * 2**20, before[1]))
    try:
        for text in texts:
            with pytest.raises(ValueError, match=r"too many terms|characters|cannot be read"):
                rws.formula(f"y ~ {text}")
            with pytest.raises(ValueError, match="corrupt"):
                load(empty, text)
        for count in (8, 12, 30):
            with pytest.raises(ValueError, match="over 2,000 coefficients"):
                encoded(f"y ~ {names(count, ':')}", crossed)
        with pytest.raises(ValueError, match="over 2,000 coefficients"):
            load(small, names(30, ":"))
        with pytest.raises(ValueError, match="a text of 1,000,001 characters"):
            encoded("y ~ g", {"y": [1, 2], "g": ["a", "1" * 10**6 + "x"]})
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.mark.parametrize("name", dispersion.FORMULAS)
def test_a_released_negative_binomial_with_a_penalty_is_read_and_learns(name):
    folder = Path(dispersion.__file__).parent
    expected = json.loads((folder / "expected.json").read_text())[name]
    state = rws.load(folder / f"{name}.rws")
    assert_allclose(dispersion.answers(state), expected["saved"], rtol=5e-3)
    later = rws.update(state, dispersion.frame(1))
    assert_allclose(dispersion.answers(later), expected["continued"], rtol=5e-3)
