import inspect
import subprocess
import sys

import click
import pytest
from click.testing import CliRunner

import mrr_jax as mrr
from mrr_jax.cli.main import main
from mrr_jax.cli.reading import read_data, reading_options

LONG = "bird,when,what,mass\na,2001,1,10\na,2002,3,\na,2003,1,0\nb,2002,1,12\nb,2003,1,14\n"
FLAGS = ["--id", "bird", "--time", "when", "--status", "what", "--codes", "3=unseen", "--na-values", "mass=0"]


@pytest.fixture
def save(tmp_path):
    def save(text):
        path = tmp_path / "data.csv"
        path.write_text(text, encoding="utf-8")
        return path

    return save


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


def test_every_option_is_on_the_command_line():
    command = click.command()(reading_options(lambda **options: None))
    flags = {option.opts[0][2:].replace("-", "_") for option in command.params}
    assert flags == set(inspect.signature(mrr.read).parameters) - {"source"}


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--groups sex=M,F --groups age=1,2", {"groups": {"sex": ["M", "F"], "age": ["1", "2"]}}),
        ("--codes D=removed,=alive --codes 3=0", {"codes": {"D": "removed", "": "alive", "3": "0"}}),
        ("--na-values -999,0", {"na_values": ["-999", "0"]}),
        ("--na-values mass= --na-values id=0", {"na_values": {"mass": [], "id": ["0"]}}),
        ("--times 1:3,7 --intervals 1,0.5", {"times": ["1", "2", "3", "7"], "intervals": [1, 0.5]}),
        ("--initial-age 0 --deaths-after-survey", {"initial_age": 0, "deaths_after_survey": True}),
        ("--initial-age age --layout LDLD", {"initial_age": "age", "layout": "ldld"}),
    ],
)
def test_flags_become_options(monkeypatch, flags, expected):
    received = []
    monkeypatch.setattr(mrr, "read", lambda path, **given: received.append(given) or mrr.Histories([[1, 1]]))
    command = click.command()(reading_options(lambda **options: None))
    options = command.make_context("x", flags.split()).params | {"other": 1}
    read_data("a.csv", options)
    assert (received, options) == ([expected], {"other": 1})


def test_describe(save):
    result = run("describe", save(LONG), *FLAGS)
    assert (result.exit_code, "Animals: 2" in result.output, "25.0%" in result.output) == (0, True, True)
    table = run("describe", save(LONG), *FLAGS, "--m-array").output
    assert table.splitlines() == [
        "occasion,released,seen 2002,seen 2003,never",
        "2001,1,0,1,0",
        "2002,1,0,1,0",
    ]


def test_bad_input_exits_with_2(save):
    for flags, message in (
        ([], "--time COLUMN"),
        (["--codes", "3"], "CODE=MEANING"),
        (["--intervals", "x"], "--intervals"),
    ):
        result = run("describe", save(LONG), *flags)
        assert (result.exit_code, message in result.stderr) == (2, True)


def test_dropped_animals_are_reported(save):
    result = run("describe", save("ch\n101\n000\n"), "--on-invalid", "drop", "--m-array")
    assert "Dropped 1 invalid animal: 2." in result.stderr


def test_convert(save, tmp_path):
    source, target = save(LONG), tmp_path / "out.inp"
    assert run("convert", source, target, *FLAGS).exit_code == 0
    assert mrr.read(target).codes.tolist() == [[1, 0, 1], [0, 1, 1]]
    assert "--force" in run("convert", source, target, *FLAGS).stderr


def test_help_needs_no_pandas_and_reading_needs_no_jax(save):
    script = (
        "import sys; from mrr_jax.cli.main import main;"
        "main(['describe', '--help'], standalone_mode=False); assert 'pandas' not in sys.modules;"
        "main(['describe', sys.argv[1]], standalone_mode=False); assert 'jax' not in sys.modules"
    )
    result = subprocess.run([sys.executable, "-c", script, save("ch\n101\n")], capture_output=True, encoding="utf-8")
    assert result.returncode == 0, result.stderr
