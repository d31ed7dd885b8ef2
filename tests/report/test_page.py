import base64
import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest

import mrr_jax as mrr
from mrr_jax.api.gallery import pictures
from mrr_jax.report.methods import methods
from tests.families import MODELS, family, herd, made_up


class Page(HTMLParser):
    def __init__(self, fit, folder, **options):
        super().__init__()
        self.tags, self.text = [], ""
        fit.report(folder / "report.html", **options)
        self.feed((folder / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += f"{data} "

    @property
    def figures(self):
        """The text in each figure."""
        sources = [attrs["src"] for tag, attrs in self.tags if tag == "img"]
        trees = [ElementTree.fromstring(base64.b64decode(x.partition(",")[2])) for x in sources]
        return [[text.strip() for text in tree.itertext()] for tree in trees]


def test_the_page_is_complete_and_self_contained(small_fit, tmp_path):
    with matplotlib.rc_context({"text.usetex": True}):  # the user's own settings do not reach it
        page = Page(small_fit, tmp_path)
    expected = ["500 animals", f"AIC {small_fit.aic:.3f}", f"{small_fit.params['survival:mass']:.3f}"]
    for text in [*expected, "Langrock", f"mrr_jax {mrr.__version__}", f"numpy {np.__version__}"]:
        assert text in page.text
    titles = ["Survival probability", "Probability", "Age", "Residual of mass", "Standard normal quantile"]
    assert all(title in figure for title, figure in zip(titles, page.figures, strict=True))
    links = [attrs[key] for _, attrs in page.tags for key in ("src", "href") if key in attrs]
    assert all(link.startswith(("data:image/", "#")) for link in links)
    assert not re.search(r"url\(|@import", page.text) and "was not drawn" not in page.text


def test_names_stay_text(tmp_path):
    odd = ["<script>alert(1)</script>", '"><img src=x>', r"$\frac{$ &amp;", "\u7f8a \x07"]
    data = mrr.Histories(
        herd().codes, attributes={"<b>": np.resize(odd, 150), '"<u>': np.arange(150.0)}, notes=["<iframe>"]
    )
    page = Page(made_up(mrr.Model(survival='`<b>` + `"<u>`'), data), tmp_path, title="</title><i>")
    assert not {tag for tag, _ in page.tags} & {"script", "iframe", "i", "u"}
    assert all(text in page.text for text in [*odd[:3], "<iframe>", "</title><i>"])
    assert all(f"<b> {name}" in page.figures[0] for name in [*odd[:3], "\u7f8a"])
    assert len(page.figures) == 2 and any('"<u>' in attrs.get("alt", "") for _, attrs in page.tags)


def test_a_failed_fit_is_flagged_at_the_top_in_the_figures_and_in_the_methods(tmp_path):
    fit = family("by class")
    page = Page(mrr.Fit(fit._bound, replace(fit._estimate, problem="it stopped")), tmp_path)
    assert page.text.index("did not converge") < page.text.index("animals")
    assert "THE FIT DID NOT CONVERGE" in page.text
    assert [("NOT CONVERGED" in figure) for figure in page.figures] == [True, True]


@pytest.mark.parametrize("name", MODELS)
def test_each_estimated_probability_has_a_picture(name):
    fit = family(name)
    captions = " ".join(picture.caption.lower() for picture in pictures(fit._bound, fit._estimate))
    for parameter, probability in fit._bound.probabilities.items():
        assert (parameter in captions) == (probability.block is not None)


@pytest.mark.parametrize(
    ("name", "said", "unsaid"),
    [
        ("no covariate", ["~ time with a logit link", "fixed at 0.5 for 2003"], ["Langrock", "grid"]),
        ("all fixed", ["Recovery was fixed at 0.5"], ["constant"]),
        ("by class", ["cloglog", "0 (young), 2 (old)", "autoregressive", "30 grid points"], ["Laplace"]),
        ("spline", ["the logarithm of mass", "conditioning on its value"], []),
        ("attribute", ["We fixed survival:birth at 0.1"], []),
        ("correlated", ["correlated innovations", "random walk", "31 grid points"], []),
        ("classes", ["Arnason-Schwarz"], ["grid"]),
        ("random effects", ["Gauss-Hermite", "Laplace"], []),
        ("mixture", ["2 latent classes"], ["Gauss-Hermite"]),
        ("trinomial", ["trinomial", "Catchpole, E."], ["integrated", "autoregressive"]),
        ("mixture", ["mass were taken to be exact", "Unmeasured values of mass"], ["Kalman", "true value"]),
        ("error", ["a log sd of ~ sex", "Kalman", "true values of mass", "8 Gauss-Hermite"], ["grid", "exact"]),
        ("linked", ["with normal noise", "effect on the asymptote of mass also shifted the mean mass at"], []),
        ("own curves", ["no process noise", "on the log growth rate", "9 x 9 points"], ["with normal noise"]),
        ("known error", ["log(mass) had", "known sd of 0.05", "known sd of 0.2", "about its measurement"], []),
        ("growth by year", ["shared by all animals, on the log growth rate", "Laplace"], ["Each animal had"]),
    ],
)
def test_the_methods_say_what_was_done_and_no_more(name, said, unsaid):
    text = " ".join(methods(family(name)._bound, family(name)._estimate))
    assert [x for x in said if x not in text] == [] and [x for x in unsaid if x in text] == []


def test_the_page_names_its_data_file_but_not_the_folder(tmp_path):
    file = tmp_path / "private" / "ewes &amp; rams.csv"
    file.parent.mkdir()
    herd().write(file)
    made_up(mrr.Model(), mrr.read(file)).save(tmp_path / "fit.json")
    text = Page(mrr.load(tmp_path / "fit.json"), tmp_path).text
    assert "Read from the file 'ewes &amp; rams.csv'." in text
    assert "private" not in text + (tmp_path / "fit.json").read_text(encoding="utf-8")
