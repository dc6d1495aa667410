"""The package keeps to the order of docs/architecture.md, and a method to its one file."""

import ast
import re
from dataclasses import replace
from importlib.util import resolve_name
from pathlib import Path

import numpy as np
from helpers import chain, estimate, noisy
from pages import ROOT

import qiskit_iczne
from qiskit_iczne.analysis.method import Fit
from qiskit_iczne.methods import METHODS

PACKAGE = Path(qiskit_iczne.__file__).parent
#: Small modules that anything may import, and those that stand on top of all folders.
BELOW = ["_version", "exceptions", "progress"]
ABOVE = ["notices", "estimator", "summary", "visualization", "serverless", "distributed"]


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
    for path in PACKAGE.rglob("*.py"):
        own = order.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        assert [name for name in imports_of(path) if order.index(name) > own] == [], path


def test_a_new_method_needs_only_its_entry(monkeypatch):
    def line(noisy):
        weights = np.linalg.pinv(np.vander(noisy.factors, 2))[1]
        return Fit(weights @ noisy.evs, weights**2 @ noisy.stds**2, {})

    monkeypatch.setitem(METHODS, "line", replace(METHODS["standard"], name="line", fit=line))
    result = estimate(noisy(2), chain(4), "ZZ", method="line")
    expected = np.polyfit([1, 3, 5], result.data.evs_noise_factors, 1)[1]
    assert (result.metadata["method"], np.isclose(result.data.evs, expected)) == ("line", True)
