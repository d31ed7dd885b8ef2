"""The notebooks run, at a reduced size, and are stored with outputs that read well."""

import json
import re
from pathlib import Path

import pandas as pd
import pytest

nbformat = pytest.importorskip("nbformat")
pytest.importorskip("nbclient")

from notebooks.refresh import execute, tagged, without_progress  # noqa: E402

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
PORTAL = FOLDER / "5_portal_kangaroo_rats.ipynb"
# The settings at which each of the others is tested.
REDUCED = {
    "1_quick_start": {"n_bootstrap": 5},
    "2_soay_sheep": {"to_fit": ["model 1", "model 3"], "n_flocks": 5, "bins": [20, 30]},
    "3_simulation_study": {"scenarios": [3], "n_data_sets": 2},
    "4_bayesian_cross_check": {"chains": 1, "warmup": 20, "n_draws": 20},
}


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def shown(notebook, kind):
    return [output.data[kind] for output in outputs(notebook) if kind in output.get("data", ())]


def stderr(notebook):
    return "".join(output.text for output in outputs(notebook) if output.get("name") == "stderr")


@pytest.mark.parametrize("path", [path for path in NOTEBOOKS if path != PORTAL], ids=lambda path: path.stem)
def test_it_runs_and_draws_the_pictures_that_are_stored(path, monkeypatch):
    if "bayes" in path.name:
        pytest.importorskip("numpyro")
        pytest.importorskip("arviz")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    stored = nbformat.read(path, as_version=4)
    fresh = execute(nbformat.read(path, as_version=4), **REDUCED[path.stem])
    assert len(shown(fresh, "image/png")) == len(shown(stored, "image/png"))
    if "bayes" not in path.name:  # chains this short are bound to warn
        assert stderr(without_progress(fresh)) == ""


def test_the_portal_notebook_gives_the_known_answers(cases, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    stored = nbformat.read(PORTAL, as_version=4)
    fresh = nbformat.read(PORTAL, as_version=4)
    report = "import json; print(json.dumps({name: fit.loglik for name, fit in fits.items()}))"
    fresh.cells.append(nbformat.v4.new_code_cell(report))
    execute(fresh, source=str(cases / "portal_raw.csv"))
    known = {"exact": -8938.0270, "error": -8876.1100, "own size": -8840.9933, "linked": -8827.7801}
    assert json.loads(fresh.cells[-1].outputs[0].text) == pytest.approx(known, abs=0.002)
    assert len(shown(fresh, "image/png")) == len(shown(stored, "image/png"))
    assert stderr(without_progress(fresh)) == ""


def test_the_portal_notebook_sets_aside_what_else_the_full_file_holds(tmp_path):
    kept = ["263,DM,12E345,41,", "393,DM,012345,,R"]
    other_periods = ["262,DM,12E345,40,", "394,DM,12E345,40,", "-300,DM,12E345,40,"]
    other_species = ["300,DO,AB12CD,50,", "300,NA,AB12CE,200,D", "300,,,,"]
    other_tags = ["300,DM,,40,R", "300,DM,0,40,", "300,DM,12345,40,", "300,DM,1.20E+05,40,"]
    rows = [f"{number},{row}" for number, row in enumerate([*other_periods, *kept, *other_species, *other_tags])]
    source = tmp_path / "made_up.csv"
    source.write_text("\n".join(["recordID,period,species,tag,wgt,note5", *rows]))
    (cell,) = tagged(nbformat.read(PORTAL, as_version=4), "selection")
    namespace = {"pd": pd, "source": source}
    exec(cell.source, namespace)
    assert namespace["captures"][["period", "tag"]].to_numpy().tolist() == [[263, "12E345"], [393, "012345"]]


def test_a_setting_that_the_notebook_lacks_is_refused():
    with pytest.raises(ValueError, match="no setting 'sauce'"):
        execute(nbformat.read(PORTAL, as_version=4), sauce="local.csv")


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_is_stored_executed_in_order_with_pictures_and_nothing_of_the_machine(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert shown(notebook, "image/png") and path.stat().st_size < 700_000
    assert stderr(notebook) == ""
    assert ("Portal Project" if path == PORTAL else "simulated") in notebook.cells[0].source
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
