"""A state from a released file keeps the names and the keys that its levels had."""

import shutil
from pathlib import Path

import pytest
from format_4.names import make
from numpy.testing import assert_allclose
from tables import table

import rwsjax as rws

FOLDER = Path(make.__file__).parent


@pytest.mark.parametrize("name", make.MODELS)
def test_later_rows_join_the_levels_of_an_old_file(name, tmp_path):
    (text, cluster), path = make.MODELS[name], tmp_path / "state"
    rws.save(rws.update(rws.load(FOLDER / f"{name}.rws"), make.frame(1)), path)
    state = rws.update(rws.load(path), make.frame(2))
    right = rws.fit(text, list(map(make.frame, range(3))), cluster=cluster)
    assert_allclose(table(state).estimate, table(right).estimate, atol=1e-8)
    if cluster:
        assert_allclose(table(state).std_error, table(right).std_error, rtol=1e-6)


@pytest.mark.parametrize("name", make.MODELS)
def test_an_old_file_merges_only_where_its_names_are_todays(name):
    text, cluster = make.MODELS[name]
    old, new = rws.load(FOLDER / f"{name}.rws"), rws.fit(text, make.frame(1), cluster=cluster)
    if name == "plain":
        right = rws.fit(text, [make.frame(0), make.frame(1)], cluster=cluster)
        assert_allclose(table(rws.merge(new, old)), table(right), rtol=1e-3, atol=1e-9)
    else:
        with pytest.raises(ValueError, match="apart in another way"):
            rws.merge(new, old)


def test_a_checkpoint_of_format_4_resumes_with_its_kept_rows(tmp_path):
    path = shutil.copy(FOLDER / "checkpoint.rws", tmp_path)
    empty = rws.formula("I(y > 7) ~ x + town", rws.equations.binomial(), keep=2000)
    with pytest.raises(ValueError, match="differs"):
        rws.stream(empty, map(make.frame, range(1, 5)), checkpoint=path)
    for parts in (4, 5):
        state = rws.stream(empty, map(make.frame, range(parts)), checkpoint=path)
        assert rws.diagnostics(state).rows == 1200 * parts
        assert not state._fit.unpack().stats.audit.unkept.any()
