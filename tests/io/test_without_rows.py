"""What a default file discloses, how a state goes on from it, and files on awkward systems."""

import os
import re
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import UNIT, slow, tally
from tables import chunks, table

import rwsjax as rws

E = rws.equations
MODELS = {
    "formula": lambda e: rws.formula("y ~ s(x) + z", e),
    "parametric": lambda e: rws.parametric(e, features=1),
    "spline": lambda e: rws.spline(e, domain=UNIT, knots=5, features=1),
    "kernel": lambda e: rws.kernel(e, domain=UNIT, points=21, features=1, bandwidth=0.1),
    "binned": lambda e: rws.binned(e, domain=UNIT, cells=32),
    "semiparametric": lambda e: rws.semiparametric(e, domain=UNIT, features=1),
}
EQUATIONS = {"mean": E.mean(), "gamma": E.gamma(), "quantile": E.quantile(0.5), "huber": E.huber()}


def numbers_in(path):
    with np.load(path) as file:
        text = bytes(file["header"]).decode()
        arrays = {k: file[k].ravel().astype(float) for k in file if file[k].dtype.kind == "f"}
    return arrays | {"header": np.array(re.findall(r"\d+\.\d+(?:e[+-]\d+)?", text), float)}


@pytest.mark.float64
@pytest.mark.parametrize("equation", EQUATIONS)
@pytest.mark.parametrize("model", ["formula", *map(slow, list(MODELS)[1:])])
def test_a_default_file_holds_no_y(rng, tmp_path, model, equation):
    """Each x comes twice, so that no row is alone in a cell."""
    for rows in (10, 900, 50_000):
        d = {
            "x": np.repeat(rng.random(rows // 2), 2),
            "z": rng.normal(size=rows),
            "y": rng.gamma(9, size=rows),
        }
        batch = (
            d if model == "formula" else rws.Batch(**d | {"z": None} if model == "binned" else d)
        )
        empty = MODELS[model](EQUATIONS[equation])
        rws.save(rws.stream(empty, [batch], checkpoint=tmp_path / f"{rows}"), tmp_path / "saved")
        for name in ("saved", f"{rows}"):
            found = numbers_in(tmp_path / name).items()
            assert not [key for key, values in found if np.isin(values, d["y"]).any()]


def test_a_file_does_not_name_an_invalid_value(tmp_path):
    state = rws.fit("y ~ 1", {"y": [1, 2, -31415]}, E.poisson())
    with pytest.warns(RuntimeWarning, match="y is -31415"):
        rws.tidy(state)
    rws.save(state, tmp_path / "state")
    assert b"31415" not in bytes(np.load(tmp_path / "state")["header"])


@pytest.mark.parametrize("rows", [0, 1, 10, 900])
@pytest.mark.parametrize("model", ["formula", *map(slow, list(MODELS)[1:])])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_state_saved_in_its_warm_up_goes_on(rng, tmp_path, model, rows):
    x, z = rng.random(6000), rng.normal(size=6000)
    d = pd.DataFrame({"x": x, "z": z, "y": rng.poisson(np.exp(np.sin(3 * x) + 0.2 * z))})
    d = d.drop(columns="z") if model == "binned" else d
    first, *later = (
        p if model == "formula" else rws.Batch(**p) for p in (d[:rows], *chunks(d[rows:], 1000))
    )
    state = rws.update(MODELS[model](E.poisson()), first)
    rws.save(state, tmp_path / "state")
    at = {"x": np.array([0.2, 0.5, 0.8]), "z": np.zeros(3)}
    at = {"formula": [at], "parametric": [None, at["z"]], "binned": [at["x"]]}.get(
        model, at.values()
    )
    found, right = (
        rws.predict(rws.stream(s, later), *at) for s in (rws.load(tmp_path / "state"), state)
    )
    assert_allclose(found.value, right.value, atol=0.5 * right.stderr.max())


def tariff(rng, family):
    shares = np.array([1, 1.5, 12, 280, 23, 2, 10, 11, 0.5, 330, 240, 26, 68])
    g = rng.choice(list("abcdefghijklm"), 24_000, p=shares / shares.sum())
    d = pd.DataFrame({"g": g, "e": rng.uniform(0.003, 1, len(g)), "age": rng.normal(size=len(g))})
    mean = np.where(g == "a", 0.4, 0.15) * d.e * np.exp(0.3 * d.age)
    claims = rng.poisson(mean)
    y = {
        "poisson": claims,
        "binomial": claims > 0,
        "gamma": rng.exponential(mean),
        "tweedie": rng.gamma(claims),
    }
    return d.assign(y=y[family])


@pytest.mark.parametrize("family", ["poisson", "binomial", "gamma", "tweedie"])
@pytest.mark.filterwarnings("ignore:The data are separated")
def test_twelve_refreshes_through_default_files(rng, tmp_path, family):
    d, text, path = tariff(rng, family), "y ~ g + age + offset(log(e))", tmp_path / "state"
    equation = E.tweedie(1.5) if family == "tweedie" else getattr(E, family)()
    d = d[d.groupby("g").y.transform("any")]
    state, full = rws.formula(text, equation), table(rws.fit(text, d, equation))
    for part in chunks(d, 2000):
        rws.save(state, path)
        state = rws.update(rws.load(path), part)
    gap = ((table(state).estimate - full.estimate) / full.std_error).abs().max()
    assert gap < 0.3 and gap < max(2 * rws.diagnostics(state).approximation, 0.05)


def test_a_file_with_zips_long_records_loads(tmp_path):
    """zipfile's limit of 2 GiB is lowered, to spare the disk."""
    with mock.patch("zipfile.ZIP64_LIMIT", 1000):
        rws.save(rws.fit("y ~ 1", {"y": [1, 2]}), tmp_path / "state")
    assert b"PK\x06\x06" in (tmp_path / "state").read_bytes()
    assert tally(rws.load(tmp_path / "state"))["rows"] == 2


def test_a_refused_replace_is_tried_again_and_chmod_is_not_needed(tmp_path):
    def replace(*paths, real=os.replace):
        if refusals:
            raise refusals.pop()
        real(*paths)

    refusals = [PermissionError()] * 2
    rws.save(rws.formula("y ~ 1"), tmp_path / "state")
    with mock.patch("os.replace", replace), mock.patch("os.chmod", side_effect=PermissionError):
        rws.save(rws.fit("y ~ 1", {"y": [1, 2]}), tmp_path / "state")
    assert tally(rws.load(tmp_path / "state"))["rows"] == 2 and not refusals
    assert os.listdir(tmp_path) == ["state"]
