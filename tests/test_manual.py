"""The code in the README and the docs runs. Serverless and Ray pages run in those tests."""

import json
import re

import pytest
import qiskit_ibm_runtime
from pages import ROOT, blocks, run_page
from service import Server, Service

import qiskit_iczne
from qiskit_iczne.analysis.fit import REASONS

PAGES = ["README.md", *(f"docs/{page.name}" for page in sorted((ROOT / "docs").glob("*.md")))]
ELSEWHERE = ("docs/serverless.md", "docs/ray.md")


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page) and page not in ELSEWHERE])
def test_its_code_runs_without_a_warning_of_ours(page, tmp_path, monkeypatch):
    server = Server()
    server.open_plan = True
    monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", lambda: Service(server))
    monkeypatch.chdir(tmp_path)
    assert len(run_page(page)) > 2


@pytest.mark.parametrize("page", PAGES)
def test_its_links_lead_somewhere(page):
    text = (ROOT / page).read_text(encoding="utf-8")
    text = re.sub(r"^```.*?^```", "", text, flags=re.DOTALL | re.MULTILINE)  # Code has no links.
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", text)
    assert [link for link in links if not (ROOT / page).parent.joinpath(link).exists()] == []


def test_every_public_name_and_reason_is_documented():
    reference = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert {n for n in qiskit_iczne.__all__ if f"qiskit_iczne.{n}" not in reference} == {
        "__version__"
    }
    flags = (ROOT / "docs/deciding.md").read_text(encoding="utf-8")
    assert REASONS
    assert [code for code in REASONS if f"`{code}`" not in flags] == []


def test_the_notebook_has_the_code_of_the_tutorial():
    cells = json.loads((ROOT / "examples/tutorial.ipynb").read_text(encoding="utf-8"))["cells"]
    code = ["".join(cell["source"]) + "\n" for cell in cells if cell["cell_type"] == "code"]
    assert code
    assert code == blocks("docs/tutorial.md")


def test_each_table_that_a_benchmark_writes_has_its_place():
    folder = ROOT / "examples/benchmarks"
    code = "".join(path.read_text(encoding="utf-8") for path in folder.rglob("*.py"))
    pages = [*(ROOT / page for page in PAGES), folder / "results/README.md"]
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    names = re.findall(r'publish\(\s*"([^"]+)"', code)
    assert len(names) > 15
    assert [name for name in names if f"<!-- table: {name} -->" not in text] == []
