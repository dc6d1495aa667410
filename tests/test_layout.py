"""The package keeps to the order of docs/architecture.md, and each method to its folder."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

from pages import ROOT

import qiskit_iczne
from qiskit_iczne.methods import METHODS

PACKAGE = Path(qiskit_iczne.__file__).parent
#: Small modules that anything may import, and those that stand on top of all folders.
BELOW = ["_version", "exceptions", "progress", "arrays", "metadata", "reprs"]
ABOVE = ["summary", "visualization", "serverless", "distributed", "command", "__main__"]


def imports_of(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{name.name}".split(".")[1] for name in node.names)


def test_each_folder_imports_only_from_those_before_it():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    table = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", page, re.MULTILINE)
    order = [*BELOW, *table, *ABOVE, "__init__"]
    assert "planning" in imports_of(PACKAGE / "estimator.py")
    for path in PACKAGE.rglob("*.py"):
        own = order.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        assert [name for name in imports_of(path) if order.index(name) > own] == [], path


def test_nothing_outside_the_methods_asks_which_is_running():
    """No other file names a method, or the circuit and constants that only one method has."""
    names = {type(method).__name__ for method in METHODS.values()} | {"ECHO", "least_factors"}
    for path in PACKAGE.rglob("*.py"):
        if "methods" in path.relative_to(PACKAGE).parts or path.name == "older_releases.py":
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            assert getattr(node, "id", getattr(node, "attr", None)) not in names, path
            if isinstance(node, ast.Compare) and "method" in ast.unparse(node.left):
                compared = {getattr(each, "value", None) for each in ast.walk(node)}
                assert compared.isdisjoint(METHODS), (path, node.lineno)
