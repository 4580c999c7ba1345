"""The docs' samples and the examples run, and the API page is true."""

import inspect
import re
import runpy
import sys
from functools import reduce
from pathlib import Path

import pytest
from support import slow

import rwsjax as rws

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", [PAGES[0], *map(slow, PAGES[1:])], ids=lambda page: page.name)
def test_samples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_links_reach_every_page_from_the_readme_and_from_the_code():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert not [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme]
    for file in [*ROOT.glob("rwsjax/**/*.py"), *ROOT.glob("examples/**/*.py")]:
        for name in re.findall(r"docs/[\w-]+\.md", file.read_text(encoding="utf-8")):
            assert (ROOT / name).exists(), file


def test_the_api_page_has_every_name_with_its_signature():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert all(f"`{name}" in text for name in rws.__all__)
    for name, arguments in re.findall(r"^\| `([\w.]+)(\(.*?\))` \|", text, re.M):
        signature = inspect.signature(reduce(getattr, name.split("."), rws))
        plain = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
        assert str(inspect.Signature(plain)) == arguments


@pytest.mark.parametrize(
    ("script", "printed"),
    [
        ("bandit", "The regret a round fell"),
        ("last_layer", "The error on new rows fell"),
        ("weibull", "log_scale"),
        ("demo", "328,521 rows in 365 batches; 8,255 missing"),
        ("dask_fit", "327,346 rows in 8 batches; 9,430 missing"),
        ("monitoring", "First alarm: batch 150"),
        ("study", "That is 0.9 times the paper"),
        ("tune_forgetting", "the best on a grid is 0.9"),
    ],
)
@pytest.mark.slow
def test_examples(script, printed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script])
    runpy.run_path(str(ROOT / "examples" / f"{script}.py"), run_name="__main__")
    assert printed in capsys.readouterr().out
