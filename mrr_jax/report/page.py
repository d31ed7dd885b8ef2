"""The report: one HTML file with no script, and nothing to fetch."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from html import escape
from typing import NamedTuple

import matplotlib.style
from matplotlib.figure import Figure

from mrr_jax.errors import ModelError
from mrr_jax.fitting.estimate import Estimate
from mrr_jax.model.bound import BoundModel
from mrr_jax.report import style, summary
from mrr_jax.report.cautions import convergence_problem
from mrr_jax.report.methods import methods
from mrr_jax.support.display import Section
from mrr_jax.support.versions import versions

# Labels stay text, which the browser sets in whatever font has the letters. The salt makes pages repeatable.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "mrr_jax"}
# Should any text escape its quoting, the browser still runs and fetches nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 66rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.7rem; margin-bottom: .3rem; }
h2 { font-size: 1.25rem; border-bottom: 1px solid #ccc; margin: 2rem 0 .6rem; }
h4 { font-size: 1rem; margin: 1.2rem 0 .3rem; }
p { margin: .3rem 0; max-width: 52rem; }
a { color: #0072b2; } nav a { margin-right: 1rem; white-space: nowrap; }
section { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { padding: .1rem .7rem; } th { border-bottom: 1px solid #888; }
tbody tr:nth-child(even) { background: #f4f4f4; }
.warning { background: #fff4e5; border-left: 4px solid #d55e00; padding: .4rem .8rem; margin: 1rem 0; }
.warning h4 { margin-top: .2rem; }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(28rem, 100%), 1fr));
  gap: 1.5rem; }
figure { margin: 0; break-inside: avoid; } img { width: 100%; height: auto; }
figcaption { font-size: .88rem; color: #444; }
@media print { nav { display: none; } section { overflow: visible; } h2, h4 { break-after: avoid; } }
"""


class Picture(NamedTuple):
    """A caption, and what draws the picture when called with `ax=`."""

    caption: str
    draw: Callable[..., object]


def _figure(number: int, picture: Picture) -> str:
    """The picture as an embedded SVG image, or the reason why it could not be drawn."""
    caption = escape(picture.caption)
    content = io.BytesIO()
    with matplotlib.style.context(["default", _SVG]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=(5.6, 3.9), layout="constrained")
        try:
            picture.draw(ax=style.dressed(figure.subplots()))
        except ModelError as error:
            return f'<p class="warning">Figure {number} ({caption}) was not drawn. {escape(str(error))}</p>'
        figure.savefig(content, format="svg", dpi=200, metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(content.getvalue()).decode()}"
    return (
        f'<figure><img src="{source}" alt="{caption}">'
        f"<figcaption><b>Figure {number}.</b> {caption}</figcaption></figure>"
    )


def _sections(sections: Sequence[Section]) -> str:
    parts = []
    for section in sections:
        opening = "<section class=warning>" if section.heading == "Warnings" else "<section>"
        parts.append(f"{opening}{section.html()}</section>")
    return "\n".join(parts)


def page(model: BoundModel, estimate: Estimate, title: str, pictures: Sequence[Picture]) -> str:
    """The whole page. Every text from the data or the model passes through `escape`."""
    overview, estimates = summary.parts(model, estimate, all_rows=True)
    figures = "\n".join(_figure(number, picture) for number, picture in enumerate(pictures, start=1))
    software = ", ".join(f"{name} {version}" for name, version in versions().items())
    parts = {
        "Overview": _sections(overview),
        "Figures": f'<div class="figures">{figures}</div>' if figures else "<p>Nothing was estimated.</p>",
        "Estimates": _sections(estimates),
        "Methods": _sections(
            [
                Section("A paragraph to adapt", methods(model, estimate)),
                Section("The model in Python", (repr(model.spec),)),
            ]
        ),
        # `support.files` knows a report by these words.
        "Versions": _sections([Section(lines=(f"This page was written with {software}.",))]),
    }
    links = " ".join(f'<a href="#{name.lower()}">{name}</a>' for name in parts)
    problem = convergence_problem(estimate)
    banner = f'<p class="warning"><b>{escape(problem)}</b></p>' if problem else ""
    body = "\n".join(f'<h2 id="{name.lower()}">{name}</h2>\n{content}' for name, content in parts.items())
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n"
        f"<h1>{escape(title)}</h1>\n<nav>{links}</nav>\n{banner}\n{body}\n</body>\n</html>\n"
    )
