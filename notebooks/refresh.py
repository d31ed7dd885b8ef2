"""Execute notebooks at full size and store their outputs: python notebooks/refresh.py [NAME.ipynb ...]

A notebook's settings are plain values in a cell that is tagged `parameters`. `--set NAME=TEXT` overrides one for this
run, as in `--set source=FILE` for a local copy of the Portal data. The notebook keeps its own value.
"""

from __future__ import annotations

import argparse
import re
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

# A progress line, or the advice to install widgets for one that importing numpyro brings.
_PROGRESS = re.compile(r"\r[^\r\n]*|.*TqdmWarning: IProgress not found.*\n.*")


def tagged(notebook: nbformat.NotebookNode, tag: str) -> list[nbformat.NotebookNode]:
    return [cell for cell in notebook.cells if tag in cell.metadata.get("tags", ())]


def execute(notebook: nbformat.NotebookNode, **settings: object) -> nbformat.NotebookNode:
    """Run every cell in a new kernel and an empty folder, with `settings` overridden. An error in a cell is raised."""
    sources = [cell.source for cell in notebook.cells]
    for name, value in settings.items():
        cells = [cell for cell in tagged(notebook, "parameters") if re.search(rf"^{name} = ", cell.source, re.M)]
        if not cells:
            raise ValueError(f"The notebook has no setting {name!r} in a cell that is tagged `parameters`.")
        cells[-1].source += f"\n{name} = {value!r}"
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=3600, record_timing=False).execute(cwd=folder)
    for cell, source in zip(notebook.cells, sources, strict=True):
        cell.source = source
    return notebook


def without_progress(notebook: nbformat.NotebookNode) -> nbformat.NotebookNode:
    """Drop the progress lines, which mean nothing once the work is done. Other warnings stay."""
    for cell in notebook.cells:
        for output in list(cell.get("outputs", ())):
            if output.get("name") == "stderr" and not _PROGRESS.sub("", output.text).strip():
                cell.outputs.remove(output)
    return notebook


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", default=sorted(Path(__file__).parent.glob("*.ipynb")))
    parser.add_argument("--set", action="append", default=[], metavar="NAME=TEXT", help="Give a file's full path.")
    arguments = parser.parse_args()
    overrides = dict(each.split("=", 1) for each in arguments.set)
    for path in arguments.notebooks:
        nbformat.write(without_progress(execute(nbformat.read(path, as_version=4), **overrides)), path)
