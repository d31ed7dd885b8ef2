"""The examples in the README and the manual run and print what is shown, and their links lead somewhere."""

import re
from pathlib import Path

import pytest

from docs.refresh import Output, is_true, pictures, refresh, refreshed, run

ROOT = Path(__file__).resolve().parents[1]
PAGES = [path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if path.exists()]
# These have tests of their own: the data page needs files to be written first, and the R page needs R.
RUN_ELSEWHERE = {"data.md", "r.md"}


def read(page):
    return page.read_text(encoding="utf-8")


def without_blocks(page):
    return re.sub(r"```.*?```", "", read(page), flags=re.S)


def anchors(page):
    """The headings, as GitHub names them."""
    headings = re.findall(r"^#+ (.*)", without_blocks(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


WITH_EXAMPLES = [page for page in PAGES if page.name not in RUN_ELSEWHERE and "```python" in read(page)]


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_examples_run_and_give_what_is_shown(page):
    results = run(read(page), page.name)
    for output in results.outputs:
        assert is_true(output), f"Run docs/refresh.py. The page shows\n{output.shown}\nof\n{output.printed}"
    if pictures(read(page)):
        assert len(results.figures) == len(pictures(read(page)))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`]*`|\$\$.*?\$\$|\$[^$\n]*\$", "", without_blocks(page), flags=re.S)
    broken = []
    for link in re.findall(r"\]\(([^):]+)\)", prose):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        has_own_headings = target.name != "api.md"  # the site makes that page's from the docstrings
        if not target.exists() or (anchor and has_own_headings and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


PRINTED = "Fit\n  500 animals\n  slope  0.215\n  sd  1.20\nEnd\n"


@pytest.mark.parametrize(
    ("shown", "expected"),
    [
        (PRINTED, True),
        (PRINTED.replace("0.215", " 0.216"), True),
        ("...\n  slope 0.215\n...\n", True),
        ("Fit\n...\nEnd\n", True),
        (PRINTED.replace("0.215", "0.219"), False),
        (PRINTED.replace("0.215", "-0.215"), False),
        (PRINTED.replace("0.215", "0.2"), False),
        (PRINTED.replace("500", "501"), False),
        (PRINTED.replace("slope", "rate"), False),
        ("Fit\n  500 animals\n", False),
        ("Fit\n  slope 0.215\n...\n", False),
        ("...\nEnd\n...\nFit\n...\n", False),
    ],
)
def test_only_elisions_spacing_and_last_digits_are_forgiven(shown, expected):
    assert is_true(Output(shown, 0, PRINTED)) is expected


def test_refreshing_keeps_the_elisions():
    assert refreshed(Output("Fit\n...\n  slope 9.9\n...\n", 0, PRINTED)) == "Fit\n...\n  slope  0.215\n...\n"


def test_refreshing_stores_outputs_and_pictures(tmp_path):
    code = "import matplotlib.pyplot as plt\nprint(6 * 7)\nplt.plot([1, 2])\nplt.show()\n"
    text = f"Čakovec\n```python\n{code}```\n```text\n0\n```\n![A line](line.png)\n"
    page = tmp_path / "page.md"
    page.write_text(text, encoding="utf-8")
    refresh(page)
    assert read(page) == text.replace("\n0\n", "\n42\n")
    assert (tmp_path / "line.png").read_bytes().startswith(b"\x89PNG")
