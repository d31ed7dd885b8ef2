"""Execute notebooks at full size and store their outputs: python notebooks/refresh.py [NAME.ipynb ...]"""

from __future__ import annotations

import re
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

# A progress line, or the advice to install widgets for one that importing numpyro brings.
_PROGRESS = re.compile(r"\r[^\r\n]*|.*TqdmWarning: IProgress not found.*\n.*")


def execute(notebook: nbformat.NotebookNode) -> nbformat.NotebookNode:
    """Run every cell in a new kernel and an empty folder. An error in a cell is raised."""
    with tempfile.TemporaryDirectory() as folder:
        return NotebookClient(notebook, timeout=3600, record_timing=False).execute(cwd=folder)


def without_progress(notebook: nbformat.NotebookNode) -> nbformat.NotebookNode:
    """Drop the progress lines, which mean nothing once the work is done. Other warnings stay."""
    for cell in notebook.cells:
        for output in list(cell.get("outputs", ())):
            if output.get("name") == "stderr" and not _PROGRESS.sub("", output.text).strip():
                cell.outputs.remove(output)
    return notebook


if __name__ == "__main__":
    for path in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        nbformat.write(without_progress(execute(nbformat.read(path, as_version=4))), path)
