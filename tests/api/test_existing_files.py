"""Nothing that is written replaces a file of another kind, unless the user says so."""

from pathlib import Path

import pytest
from click.testing import CliRunner

import mrr_jax as mrr
from mrr_jax.api import gallery
from mrr_jax.cli.main import main
from tests.systems import needs_symlinks

RELEASED_FIT = Path(__file__).parents[1] / "storage" / "fixtures" / "version1.json"
FIELD_RECORDS = "id,year,mass\na,2001,9.5\na,2002,11\nb,2001,8\nb,2003,9\nc,2002,7\n"
OTHER_FILES = {
    "records": FIELD_RECORDS.encode(),
    "records under the writer's header": b"id,occasion,status,mass\na,1,alive,9.50\nb,1,alive,8\na,2,alive,11\n",
    "json": b'{"format": "field notes", "about": "mrr_jax fit"}',
    "html": b"<!DOCTYPE html>\n<html><body>Notes on mrr_jax</body></html>",
    "binary": bytes(range(256)),
    "mark": b"/* dippers */\n101 3;\n110 2;\n",
}


@pytest.fixture
def fit(monkeypatch):
    monkeypatch.setattr(gallery, "pictures", lambda bound, estimate: [])  # drawing is slow, and is tested elsewhere
    return mrr.load(RELEASED_FIT)


@pytest.mark.parametrize("content", OTHER_FILES.values(), ids=OTHER_FILES)
def test_other_files_are_kept_whatever_their_name(fit, tmp_path, content):
    writers = {"fit.json": fit.save, "report.html": fit.report}
    for name, write in writers.items():
        path = tmp_path / name
        path.write_bytes(content)
        with pytest.raises(mrr.DataError, match="overwrite=True"):
            write(path)
        assert path.read_bytes() == content


def test_overwrite_replaces_anything_and_each_kind_replaces_only_itself(fit, tmp_path):
    path = tmp_path / "mine.csv"
    path.write_text(FIELD_RECORDS, encoding="utf-8")
    writers = [fit.save, fit.report]
    for write in writers:
        write(path, overwrite=True)
        content = path.read_bytes()
        for other in writers:
            if other != write:
                with pytest.raises(mrr.DataError, match="left as it is"):
                    other(path)
        write(path)
        assert path.read_bytes() == content


def test_a_released_fit_and_an_empty_file_are_replaced(fit, tmp_path):
    path = tmp_path / "fit.json"
    for content in (RELEASED_FIT.read_bytes(), RELEASED_FIT.read_bytes()[:300], b""):
        path.write_bytes(content)
        fit.save(path)
        assert mrr.load(path).params.equals(fit.params)


@needs_symlinks
def test_a_link_to_the_data_protects_them_too(fit, tmp_path):
    (tmp_path / "mine.csv").write_text(FIELD_RECORDS, encoding="utf-8")
    (tmp_path / "fit.json").symlink_to(tmp_path / "mine.csv")
    with pytest.raises(mrr.DataError, match="not a saved fit"):
        fit.save(tmp_path / "fit.json")


@pytest.mark.parametrize("flag", ["--save", "--report"])
def test_the_command_refuses_before_it_fits(fit, flag, tmp_path, monkeypatch):
    fitted = []
    monkeypatch.setattr(mrr.Model, "fit", lambda *arguments, **options: fitted.append(True) or fit)
    monkeypatch.chdir(tmp_path)
    for name in ("data.csv", "other.csv"):
        Path(name).write_text(FIELD_RECORDS, encoding="utf-8")
    command = ["fit", "data.csv", flag, "other.csv"]
    refused = CliRunner().invoke(main, command)
    assert refused.exit_code == 2 and "add --overwrite" in refused.stderr
    assert not fitted and Path("other.csv").read_text(encoding="utf-8") == FIELD_RECORDS
    assert CliRunner().invoke(main, [*command, "--overwrite"]).exit_code == 0
    assert Path("other.csv").read_text(encoding="utf-8") != FIELD_RECORDS
    assert CliRunner().invoke(main, command).exit_code == 0


@pytest.mark.parametrize("flag", ["--force", "--overwrite"])
def test_convert_replaces_when_told(flag, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("data.csv", "other.csv"):
        Path(name).write_text(FIELD_RECORDS, encoding="utf-8")
    assert CliRunner().invoke(main, ["convert", "data.csv", "other.csv", flag]).exit_code == 0
    assert Path("other.csv").read_text(encoding="utf-8").startswith("id,occasion,status,mass\n")
