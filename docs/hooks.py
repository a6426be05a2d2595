"""Adapts the pages, which are written to be read as plain files, to the site."""

import html
import re
from pathlib import Path

from mkdocs.structure.files import File

NOTEBOOKS = Path(__file__).parent.parent / "notebooks"
CODE = re.compile(r"(```.*?```|`[^`]*`)", re.DOTALL)
# A paragraph that is indented by four spaces.
FORMULA = re.compile(r"(?<=\n\n)(?: {4}.*\n)+")
# A lone letter, an underscore and a word, as in σ_bdy.
SUBSCRIPT = re.compile(r"(?<![A-Za-z_])([^\W\d_]|\))_([A-Za-z]+)")


def on_files(files, config):
    """Copies the notebooks into the site, so that links to them work there too."""
    for path in [*NOTEBOOKS.glob("*.ipynb"), *NOTEBOOKS.glob("*.csv")]:
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, **_):
    parts = CODE.split(markdown.replace("../notebooks/", "notebooks/"))
    parts[::2] = map(typeset, parts[::2])
    return "".join(parts)


def typeset(prose):
    prose = FORMULA.sub(lambda m: f'<div class="formula">{html.escape(m[0])}</div>\n', prose)
    return SUBSCRIPT.sub(r"\1<sub>\2</sub>", prose)
