"""The notebooks run, at a reduced size, and are stored with outputs that read well."""

import re
from pathlib import Path

import pytest

nbformat = pytest.importorskip("nbformat")
pytest.importorskip("nbclient")

from notebooks.refresh import execute, without_progress  # noqa: E402

NOTEBOOKS = sorted((Path(__file__).resolve().parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def shown(notebook, kind):
    return [output.data[kind] for output in outputs(notebook) if kind in output.get("data", ())]


def stderr(notebook):
    return "".join(output.text for output in outputs(notebook) if output.get("name") == "stderr")


@each_notebook
def test_it_runs_and_draws_the_pictures_that_are_stored(path, monkeypatch):
    if "bayes" in path.name:
        pytest.importorskip("numpyro")
        pytest.importorskip("arviz")
    monkeypatch.setenv("MRR_JAX_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    stored, fresh = nbformat.read(path, as_version=4), execute(nbformat.read(path, as_version=4))
    assert len(shown(fresh, "image/png")) == len(shown(stored, "image/png"))
    if "bayes" not in path.name:  # chains this short are bound to warn
        assert stderr(without_progress(fresh)) == ""


@each_notebook
def test_it_is_stored_executed_in_order_with_pictures_and_nothing_of_the_machine(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert shown(notebook, "image/png") and path.stat().st_size < 700_000
    assert stderr(notebook) == "" and "simulated" in notebook.cells[0].source
    text = "".join([*shown(notebook, "text/plain"), *(x.get("text", "") for x in outputs(notebook))])
    assert not re.search(r"(?<![\w.])/\w+/|[A-Z]:\\", text)


def test_a_notebook_shows_progress_unasked_and_the_summary_as_html():
    # Progress waits a second before it appears, so the clock is made to run fast.
    source = """
import itertools, tqdm.std
import mrr_jax as mrr

tqdm.std.time = itertools.count().__next__
mrr.enable_cache()
mrr.Model(survival="mass").fit(mrr.datasets.scenario(3, seed=1))
"""
    notebook = execute(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)]))
    assert re.search(r"Fitting: .*step \d+, log-likelihood -\d+", stderr(notebook))
    (summary,) = shown(notebook, "text/html")
    assert "<table>" in summary and ">survival:mass</td>" in summary
