"""Imports run one way, down the table in docs/internals.md."""

import ast
import graphlib
import re
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "rwsjax").rglob("*.py")
}


def imports(name):
    """The package's own modules that this one imports, for types or inside functions too."""
    package = name if FILES[name].stem == "__init__" else name.rpartition(".")[0]
    found = set()
    for node in ast.walk(ast.parse(FILES[name].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            found |= {n if (n := f"{base}.{a.name}") in FILES else base for a in node.names}
    return found & set(FILES)


def layers():
    text = (ROOT / "docs" / "internals.md").read_text(encoding="utf-8")
    table = text[text.index("| in `rwsjax/`") :].split("\n\n")[0].splitlines()[2:]
    return [name for row in table for name in re.findall(r"`(\w+)/?`", row.split("|")[1])]


def test_there_is_no_circle():
    order = list(graphlib.TopologicalSorter({name: imports(name) for name in FILES}).static_order())
    assert order.index("rwsjax.engine.sums") < order.index("rwsjax.verbs")


def test_imports_run_down_the_table():
    order = layers()
    assert set(order) == {name.split(".")[1] for name in FILES if name != "rwsjax"}
    upward = [
        (name, other)
        for name in set(FILES) - {"rwsjax"}
        for other in imports(name)
        if order.index(other.split(".")[1]) < order.index(name.split(".")[1])
    ]
    assert not upward


def test_each_folder_says_what_belongs_there():
    folders = [path for path in FILES.values() if path.stem == "__init__"]
    assert all(ast.get_docstring(ast.parse(path.read_text(encoding="utf-8"))) for path in folders)
