"""What differs on Windows and macOS, imitated where this system has no such behaviour."""

import ast
import csv
import io
import json
import ntpath
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import click
import pytest
from click.testing import CliRunner

import mrr_jax as mrr
from mrr_jax.cli.main import main
from mrr_jax.runtime import cache
from mrr_jax.support import files, pasting
from mrr_jax.support.extras import EXTRAS

pytestmark = pytest.mark.core
ROOT = Path(__file__).resolve().parents[1]
SITES = ["Čakovec", "北海道"]
HISTORIES = {"111": 9, "110": 7, "101": 4, "100": 12, "011": 6, "010": 8}
CAPTURES = "ch,freq,site\n" + "".join(f"{ch},{n},{site}\n" for ch, n in HISTORIES.items() for site in SITES)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working and the home folder, with sheep.csv in it."""
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    (tmp_path / "sheep.csv").write_bytes(CAPTURES.encode())
    return tmp_path


def run(*words):
    return CliRunner().invoke(main, words, catch_exceptions=False)


@pytest.fixture
def received(folder, monkeypatch):
    """The parameters that a command gets from a line typed on Windows."""
    monkeypatch.setattr(click.core, "os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    monkeypatch.setattr(click.utils, "os", SimpleNamespace(**vars(os) | {"path": ntpath}))
    monkeypatch.setenv("USERNAME", folder.name)
    monkeypatch.setenv("mass", "expanded")

    def received(*words):
        monkeypatch.setattr(main.get_command(None, words[0]), "callback", lambda **parameters: parameters)
        monkeypatch.setattr(sys, "argv", ["mrr-jax", *words])
        return main(standalone_mode=False)

    return received


@pytest.mark.parametrize("formula", ["~mass", "~1", "~", "s*v", "%mass%", "$mass"])
def test_a_formula_is_not_expanded(received, formula):
    assert click.utils._expand_args([formula]) != [formula]
    assert received("fit", "sheep.csv", "--survival", formula)["survival"] == formula


def test_names_of_files_are_expanded(received, folder):
    (folder / "fits [old]").mkdir()
    fits = [folder / "fits [old]" / name for name in ("a.json", "b.json")]
    for path in fits:
        path.touch()
    assert list(map(Path, received("compare", "~/fits [old]/*.json")["files"])) == fits
    assert received("compare", "none*.json", "sheep.csv")["files"] == ("none*.json", "sheep.csv")


def test_convert_sees_that_a_file_in_the_home_folder_exists(folder):
    assert "exists" in run("convert", "sheep.csv", "~/sheep.csv").stderr
    assert (folder / "sheep.csv").read_bytes() == CAPTURES.encode()


def test_redirected_output_loses_no_letter(folder, monkeypatch):
    def redirected(*words):
        streams = [io.TextIOWrapper(io.BytesIO(), encoding="cp1252", newline="\r\n") for _ in range(2)]
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", streams[0])
            patch.setattr(sys, "stderr", streams[1])
            main(words, standalone_mode=False)
        return [stream.buffer.getvalue().decode() for stream in streams]

    summary, _ = redirected("fit", "sheep.csv", "--survival", "0 + site", "--save", "fit.json")
    assert all(site in summary for site in SITES) and "\r" not in summary
    assert SITES[0] in redirected("describe", "sheep.csv")[0]
    table, _ = redirected("predict", "fit.json", "--csv")
    assert [row["site"] for row in csv.DictReader(io.StringIO(table))] == SITES
    assert [row["site"] for row in json.loads(redirected("predict", "fit.json", "--json")[0])] == SITES
    assert SITES[0] in redirected("predict", "fit.json", "site=Zagreb")[1]


def test_the_module_is_the_command_and_prints_utf8(folder):
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    command = [sys.executable, "-m", "mrr_jax", "describe", "sheep.csv"]
    assert SITES[0] in subprocess.check_output(command, env=environment, encoding="utf-8")


def test_a_fit_is_saved_before_anything_is_printed(folder, monkeypatch):
    def closed_pipe(*arguments, **options):
        raise BrokenPipeError

    monkeypatch.setattr(click, "echo", closed_pipe)
    with pytest.raises(BrokenPipeError):
        main(["fit", "sheep.csv", "--survival", "0 + site", "--save", "fit.json"], standalone_mode=False)
    assert mrr.load("fit.json").converged


def test_a_fit_that_cannot_be_saved_is_still_shown(folder, monkeypatch):
    held_open(monkeypatch, 99)
    result = run("fit", "sheep.csv", "--survival", "0 + site", "--save", "fit.json")
    assert result.exit_code == 2 and SITES[0] in result.stderr and "close it" in result.stderr


def test_a_terminal_gets_escapes_for_what_it_cannot_show(folder, monkeypatch):
    class Terminal(io.BytesIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(Terminal(), encoding="cp1252"))
    main(["describe", "sheep.csv"], standalone_mode=False)
    assert rb"\u010cakovec" in sys.stdout.buffer.getvalue()


def lacks_encoding(call):
    name = getattr(call.func, "attr", getattr(call.func, "id", ""))
    keywords = {keyword.arg for keyword in call.keywords}
    modes = [argument.value for argument in call.args if isinstance(argument, ast.Constant)]
    opens_text = name == "open" and ast.unparse(call.func) != "gzip.open" and not any("b" in mode for mode in modes)
    runs_text = ast.unparse(call.func).startswith("subprocess.") and "text" in keywords
    return (opens_text or runs_text or name in ("read_text", "write_text")) and "encoding" not in keywords


def test_no_text_is_left_to_the_systems_code_page():
    sources = [*(ROOT / "mrr_jax").rglob("*.py"), *(ROOT / "benchmarks").glob("*.py")]
    sources = [path for path in sources if re.search(rb"open\(|_text\(|subprocess", path.read_bytes())]
    calls = [(path, node) for path in sources for node in ast.walk(ast.parse(path.read_bytes()))]
    assert [(path, node.lineno) for path, node in calls if isinstance(node, ast.Call) and lacks_encoding(node)] == []


@pytest.mark.parametrize(
    ("word", "typed"),
    [
        ("--id", "--id"),
        ("%d/%m/%Y", "%d/%m/%Y"),
        ("a,b", '"a,b"'),
        ("it's <5 & more", '"it\'s <5 & more"'),
        ("C:\\my data\\", '"C:\\my data\\\\"'),
        ('6" net', '"6"" net"'),
        ("", '""'),
    ],
)
def test_advice_is_quoted_for_windows(word, typed, monkeypatch):
    monkeypatch.setattr(pasting, "_ON_WINDOWS", True)
    assert pasting.command_line([word]) == typed


def test_an_offered_command_is_quoted_for_windows(folder, monkeypatch):
    monkeypatch.setattr(pasting, "_ON_WINDOWS", True)
    (folder / "my sheep.csv").write_bytes(b"id,date\na,01/02/2001\na,01/02/2002\n")
    assert 'mrr-jax describe "my sheep.csv" --date-format %d/%m/%Y' in run("describe", "my sheep.csv").stderr


def test_advice_installs_what_the_extras_do():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["optional-dependencies"]
    assert {extra: sorted(declared[extra]) for extra in EXTRAS} == {x: sorted(EXTRAS[x]) for x in EXTRAS}


@pytest.mark.parametrize("flag", ["--save", "--report"])
def test_the_data_are_not_replaced_under_another_case(folder, flag):
    if not (folder / "SHEEP.csv").exists():  # where case counts, a hard link makes two names for one file
        os.link("sheep.csv", "SHEEP.csv")
    assert "would replace the data file" in run("fit", "sheep.csv", flag, "SHEEP.csv", "--overwrite").stderr
    words = ["fit", "captures.csv", "--animals", "sheep.csv", flag, "SHEEP.csv", "--overwrite"]
    assert "would replace the file of --animals" in run(*words).stderr


@pytest.mark.parametrize(("save", "report"), [("out", "OUT"), ("caf\u00e9", "cafe\u0301"), ("out", "out.")])
def test_two_new_files_need_names_that_differ_everywhere(folder, save, report):
    words = ["fit", "sheep.csv", "--save", save, "--report", report]
    assert "would replace the file of --save" in run(*words).stderr
    assert not files.is_same_file(save, Path("other") / report)


def test_a_folder_is_tried_before_the_fit(folder, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *arguments, **options: True)
    assert "cannot write" in run("fit", "sheep.csv", "--save", "absent/fit.json").stderr
    assert files.can_write_in(folder) and os.listdir(folder) == ["sheep.csv"]


def held_open(monkeypatch, attempts):
    """Make renaming fail so many times, as Windows does while the target is open."""
    replace = os.replace
    refusals = iter(range(attempts))

    def refusing(source, target):
        if next(refusals, None) is not None:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)
    monkeypatch.setattr(files, "_PAUSES", (0, 0))


def test_a_file_that_is_open_is_waited_for_and_then_named(folder, monkeypatch):
    data = mrr.read("sheep.csv")
    held_open(monkeypatch, 5)
    with pytest.raises(OSError, match=r"close it.*sheep\.csv"):
        data.write("sheep.csv")
    assert (folder / "sheep.csv").read_bytes() == CAPTURES.encode()
    data.write("sheep.csv")
    assert (folder / "sheep.csv").read_bytes() != CAPTURES.encode()
    assert mrr.read("sheep.csv") == data and os.listdir(folder) == ["sheep.csv"]


def test_files_written_on_windows_read_back(folder, monkeypatch):
    data = mrr.read("sheep.csv")
    monkeypatch.setattr(os, "linesep", "\r\n")
    for name, has_returns in {"out.csv": False, "out.inp": True}.items():
        data.write(name)
        assert mrr.read(name) == data and (b"\r\n" in (folder / name).read_bytes()) == has_returns


def test_the_cache_works_without_owners_and_with_an_entry_in_use(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_directory", None)
    monkeypatch.delattr(os, "getuid", raising=False)
    tmp_path.chmod(0o777)  # as Windows reports every folder
    assert mrr.enable_cache(tmp_path) == tmp_path
    cache.keep("a", b"first")
    held_open(monkeypatch, 1)
    cache.keep("a", b"second")
    assert cache.fetch("a") == b"first" and len(os.listdir(tmp_path)) == 1


ORPHAN = """
import multiprocessing, os, sys, time
from mrr_jax.runtime import workers

def work(ready):
    os.getppid = lambda: 1234
    workers._start_worker(None, None)
    time.sleep(0.2)
    ready.send("alive")
    time.sleep(60)
    print("outlived its parent")

if __name__ == "__main__":
    if sys.argv[1] == "handle":  # as loky starts a worker on Windows, where the parent's id never changes
        ours, theirs = multiprocessing.Pipe()
        multiprocessing.get_context("spawn").Process(target=work, args=(theirs,)).start()
        theirs.close()
        print(ours.recv(), flush=True)
        os._exit(0)
    with workers.local_pool(1) as pool:
        print(pool.submit(str, "alive").result(), flush=True)
        pool.submit(exec, "import time; time.sleep(60); print('outlived its parent', flush=True)")
        time.sleep(0.2)
        os._exit(0)
"""


@pytest.mark.parametrize("way", ["handle", "pool"])
def test_a_worker_ends_with_its_parent(way, tmp_path):
    script = tmp_path / "orphan.py"
    script.write_text(ORPHAN, encoding="utf-8")
    # The output ends only when the worker, which shares it, has gone too.
    done = subprocess.run([sys.executable, script, way], capture_output=True, encoding="utf-8", timeout=120)
    assert done.stdout.split() == ["alive"], done.stderr
