"""Run a page's examples, and store what they print and draw: python docs/refresh.py README.md docs/guide.md ...

A page's `python` blocks share a namespace, and each mrr-jax command in its `console` blocks runs too.
A `text` block shows what the nearest of these above it printed, or with none above, the first one below. A line of
"..." in it stands for lines that are left out.
A page's pictures are, in order, the figures that its code shows with `plt.show()`.
"""

from __future__ import annotations

import contextlib
import difflib
import io
import re
import shlex
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import matplotlib.pyplot as plt
from click.testing import CliRunner
from matplotlib.figure import Figure

import mrr_jax as mrr
from mrr_jax.cli.main import main

_BLOCK = re.compile(r"^```(python|console|text)\n(.*?)^```", re.S | re.M)
_ELISION = re.compile(r"^ *\.\.\.\n", re.M)
_DECIMAL = re.compile(r"(-?\d+\.\d+)")
_PICTURE = re.compile(r"!\[[^\]]*\]\(([^):]+\.png)\)")
# Searches stop at slightly different points on different platforms, and rounding adds one unit more.
_LAST_DIGIT_UNITS = 2
# Sharp at the width of a page, and some tens of kilobytes a picture.
_DPI = 100


class Output(NamedTuple):
    """A `text` block, where it stands in the page, and all that the code above it printed."""

    shown: str
    start: int
    printed: str


class Results(NamedTuple):
    outputs: list[Output]
    figures: list[Figure]


def run(text: str, name: str) -> Results:
    """Run the examples of a page, in an empty folder. An error in one is raised."""
    figures: list[Figure] = []
    namespace = {"__name__": "example"}
    prints: list[str] = []
    shown: list[tuple[re.Match[str], int]] = []  # each `text` block, and the number of its print

    def show() -> None:
        figures.append(plt.gcf())
        plt.close("all")

    plt.switch_backend("agg")
    plt.close("all")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), mock.patch.object(plt, "show", show):
        for block in _BLOCK.finditer(text):
            language, body = block.groups()
            if language == "python":
                with contextlib.redirect_stdout(io.StringIO()) as stream:
                    exec(compile(body, name, "exec"), namespace)
                prints.append(stream.getvalue())
            elif language == "console":
                prints.append(_run_commands(body))
            else:
                shown.append((block, max(len(prints) - 1, 0)))
    return Results([Output(block[2], block.start(2), prints[number]) for block, number in shown], figures)


def _run_commands(block: str) -> str:
    printed = ""
    for line in re.findall(r"^mrr-jax (.*)", block.replace("\\\n", " "), re.M):
        result = CliRunner().invoke(main, shlex.split(line, comments=True), catch_exceptions=False)
        if result.exit_code != 0:
            raise RuntimeError(f"mrr-jax {line} ended with status {result.exit_code}:\n{result.output}")
        printed += result.stdout
    return printed


def pictures(text: str) -> list[str]:
    """The paths of a page's pictures, relative to the page."""
    return _PICTURE.findall(text)


def is_true(output: Output) -> bool:
    """Whether the block is what was printed, but for elided lines, spacing and the last digit of a decimal."""
    lines = output.printed.strip("\n").splitlines()
    starts = {0}  # the lines of the print at which the rest of the block may begin
    for shown in output.shown.splitlines():
        if starts and shown.strip() == "...":
            starts = set(range(min(starts), len(lines) + 1))
        else:
            starts = {i + 1 for i in starts if i < len(lines) and _same_line(shown, lines[i])}
    return len(lines) in starts


def _same_line(shown: str, printed: str) -> bool:
    ours = _DECIMAL.split(" ".join(shown.split()))
    theirs = _DECIMAL.split(" ".join(printed.split()))
    if ours[::2] != theirs[::2]:  # the words and whole numbers
        return False
    for number, other in zip(ours[1::2], theirs[1::2], strict=True):
        decimals = max(len(each.partition(".")[2]) for each in (number, other))
        if round(abs(float(number) - float(other)) * 10**decimals) > _LAST_DIGIT_UNITS:
            return False
    return True


def refreshed(output: Output) -> str:
    """The block as it should be. Each part between elisions becomes the printed lines that are most like it."""
    lines = [line.rstrip() + "\n" for line in output.printed.strip("\n").splitlines()]
    parts = _ELISION.split(output.shown)
    if len(parts) == 1:
        return "".join(lines)
    fresh = []
    for part in parts:
        length = part.count("\n")
        runs = ["".join(lines[i : i + length]) for i in range(max(len(lines) - length, 0) + 1)]
        likeness = [difflib.SequenceMatcher(None, part.split(), each.split()).ratio() for each in runs]
        best = likeness.index(max(likeness))
        fresh.append(runs[best])
        lines = lines[best + length :]
    return "...\n".join(fresh)


def refresh(page: Path) -> None:
    """Rewrite the page's `text` blocks and pictures. Its prose may quote them, so read the difference."""
    text = page.read_text(encoding="utf-8")
    results = run(text, page.name)
    if pictures(text):
        for path, figure in zip(pictures(text), results.figures, strict=True):
            figure.savefig(page.parent / path, dpi=_DPI, metadata={"Software": None})
    for output in reversed(results.outputs):
        text = text[: output.start] + refreshed(output) + text[output.start + len(output.shown) :]
    page.write_text(text, encoding="utf-8", newline="\n")


if __name__ == "__main__":
    if not sys.argv[1:]:
        sys.exit(__doc__)
    mrr.enable_cache()
    for argument in sys.argv[1:]:
        refresh(Path(argument))
