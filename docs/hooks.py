"""Puts the notebooks into the site, so that links to them work there as in the repository."""

from pathlib import Path

from mkdocs.structure.files import File

NOTEBOOKS = Path(__file__).parent.parent / "notebooks"


def on_files(files, config):
    for path in [*NOTEBOOKS.glob("*.ipynb"), *NOTEBOOKS.glob("*.csv")]:
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, **_):
    return markdown.replace("../notebooks/", "notebooks/")
