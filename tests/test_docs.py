"""The code in the README, the manual and the notebooks runs."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import stratjax as sj

pytestmark = pytest.mark.usefixtures("unoptimised")

long = pytest.mark.long
ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LONG_PAGES = ["polytopes", "selection"]


def python_of(page):
    return "\n".join(
        re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    )


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[long] if page.stem in LONG_PAGES else [])
        for page in PAGES
        if python_of(page)
    ],
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    command = [sys.executable, "-W", "error::UserWarning", "-c", python_of(page)]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "nan" not in result.stdout


NOTEBOOKS = [
    pytest.param(path, id=path.stem, marks=[] if path.stem.startswith("01") else [long])
    for path in sorted((ROOT / "notebooks").glob("*.ipynb"))
]


@pytest.mark.parametrize("path", NOTEBOOKS)
def test_a_notebook_runs_at_reduced_size(path, tmp_path, monkeypatch):
    monkeypatch.setenv("STRATJAX_QUICK", "1")
    shutil.copy(ROOT / "notebooks" / "uscrime.csv", tmp_path)
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_links_lead_somewhere_and_every_public_name_is_listed():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in sj.__all__ if not re.search(rf"`(sj\.)?{name}\b", reference)] == []
