"""The code in the README, the manual and the notebooks runs."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import nbformat
import pytest
from nbclient import NotebookClient

import stratjax as sj

long = pytest.mark.long
ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FIRST_PAGES = [ROOT / "README.md", ROOT / "docs" / "index.md"]


@pytest.fixture(autouse=True)
def children_optimise_lightly(monkeypatch):
    """The examples take too many steps to go unoptimised. See `lightly_optimised`."""
    jax.devices()  # This process reads its own flags first.
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=1", prepend=" ")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def python_of(page):
    return "\n".join(blocks(page, "python"))


def commands_of(page):
    """Other shell blocks install, benchmark or submit a job."""
    return "\n".join(block for block in blocks(page, "sh") if block.startswith("stratjax "))


def pages_with(code_of):
    return [
        pytest.param(
            page, id=page.relative_to(ROOT).as_posix(), marks=[] if page in FIRST_PAGES else [long]
        )
        for page in PAGES
        if code_of(page)
    ]


def check_runs(command, folder):
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    # In a summary's JSON, "nan" names a cause of rejection.
    assert "nan" not in result.stdout.replace('"nan"', "")


@pytest.mark.parametrize("page", pages_with(python_of))
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    filters = ["-W", "error::UserWarning", "-W", "ignore:Error reading persistent compilation"]
    check_runs([sys.executable, *filters, "-c", python_of(page)], tmp_path)


@pytest.mark.parametrize("page", pages_with(commands_of))
def test_the_commands_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    commands = commands_of(page)
    # The files that the pages suppose their reader to have.
    (tmp_path / "my_model.py").write_text("import stratjax as sj\nsystem = sj.systems.trimer()\n")
    (tmp_path / "start.csv").write_text("x,y\n0,0\n1,0\n1,1\n")
    if "model.xml" in commands:
        import cobra

        cobra.io.write_sbml_model(cobra.io.load_model("textbook"), str(tmp_path / "model.xml"))
    check_runs(["sh", "-ec", commands], tmp_path)


NOTEBOOKS = [
    pytest.param(path, id=path.stem, marks=[long])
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


def test_no_block_escapes_the_tests_by_its_language():
    for page in PAGES:
        languages = re.findall(r"^ *```(.*)$", page.read_text(encoding="utf-8"), re.MULTILINE)[::2]
        assert set(languages) <= {"python", "sh", "text"}, page.name


def test_links_lead_somewhere_and_every_public_name_is_listed():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in sj.__all__ if not re.search(rf"`(sj\.)?{name}\b", reference)] == []
    site = "".join(page.read_text(encoding="utf-8") for page in PAGES if page.parent.name == "api")
    shown = re.findall(r"^::: stratjax\.(\w+)$", site, re.MULTILINE)
    assert set(sj.__all__) - set(shown) == {"FREE", "EQUALITY", "INEQUALITY"}
