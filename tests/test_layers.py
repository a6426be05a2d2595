"""The core learns of a system through `Structure` alone."""

import ast
from pathlib import Path

import stratjax

ROOT = Path(stratjax.__file__).parent
CORE = ["analysis", "annealing", "geometry", "kernels", "model", "running", "series", "start"]
CORE += ["tracing", "tuning", "drawing.py", "run.py", "sampling.py", "sweeping.py"]
SYSTEMS = ("stratjax.particles", "stratjax.polytopes", "stratjax.bayes", "stratjax.systems")


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_the_core_imports_no_kind_of_system():
    files = [p for part in CORE for p in (*(ROOT / part).rglob("*.py"), *ROOT.glob(part))]
    found = {
        (path.relative_to(ROOT).as_posix(), name)
        for path in files
        if path.is_file()
        for name in imports_of(path)
        if name.startswith(SYSTEMS)
    }
    # A model that was written by hand has the base `Structure`, and may yet be a polytope.
    assert found == {("model/structure.py", "stratjax.polytopes.recognise.as_polytopes")}
