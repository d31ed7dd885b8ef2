"""Written files read back equal, suit other programs, and hold no formulas."""

import csv
import re

import numpy as np
import pandas as pd
import pytest

import mrr_jax as mrr

nan = np.nan
TARGETS = [("a.csv", "long"), ("a.csv", "wide"), ("a.inp", None)]
AWKWARD = [
    "=1+1",
    "+x",
    "-2",
    "@a",
    "\tb",
    " c ",
    "NA",
    "",
    "'q",
    "007",
    "0",
    "a,b;\n*/",
    "é%41",
    "x",
    "X",
    "id",
    "year",
    "ch",
    "dead",
    "mass_1",
    "1",
]


def random_histories(seed):
    rng = np.random.default_rng(seed)
    rows, n = rng.integers(1, 7), rng.integers(2, 7)

    def maybe(value, otherwise=None):
        return value if rng.random() < 0.5 else otherwise

    def words(size):
        return [AWKWARD[k] for k in rng.permutation(len(AWKWARD))[:size]]

    codes = (rng.random((rows, n)) < 0.5).astype(int)
    codes[np.arange(rows), rng.integers(n, size=rows)] = 1
    dies = (codes[:, -1] == 0) & (rng.random(rows) < 0.5)
    codes[dies, -1] = 2
    measured = (codes == 1) & (rng.random(codes.shape) < 0.7)
    names = maybe([name for name in words(5) if name], ["mass", "site", "sex", "wing"])
    states = rng.integers(3, size=codes.shape)
    return mrr.Histories(
        codes,
        covariates={
            names[0]: np.where(measured, maybe(rng.normal(size=codes.shape), states * 999.0), nan),
            names[1]: np.where(measured, states, nan),
        },
        levels={names[1]: words(3)},
        attributes={
            names[2]: rng.choice(np.array([*words(3), None], object), rows),
            names[3]: maybe(rng.normal(size=rows), [nan] * rows),
        },
        occasions=maybe({"rain": rng.random(n)}),
        counts=maybe(rng.integers(1, 4, rows) * np.where(dies, 1, rng.choice([1, -1], rows))),
        intervals=maybe(rng.random(n - 1) + 0.1),
        initial_age=maybe(rng.integers(3, size=rows), 0),
        ids=maybe(words(rows)),
        times=maybe(words(n), maybe(1990 + np.cumsum(rng.integers(1, 30, n)))),
        sampled=maybe((codes == 1) | (rng.random(codes.shape) < 0.5), maybe((codes == 1).any(axis=0), True)),
        searched=maybe((codes == 2) | (rng.random(codes.shape) < 0.5), True),
    )


@pytest.mark.parametrize(("name", "layout"), TARGETS)
def test_any_histories_read_back_equal_and_hold_no_formula(tmp_path, name, layout):
    for seed in range(30):
        data = random_histories(seed)
        data.write(tmp_path / name, layout=layout)
        assert mrr.read(tmp_path / name) == data, seed
        with open(tmp_path / name, newline="", encoding="utf-8") as file:
            cells = [cell for row in csv.reader(file) for cell in row] if layout else []
        assert not [cell for cell in cells if re.match(r"\s*[=+@]|[\t\r]|-(?![\d.e-]+$)", cell)], seed


@pytest.fixture
def plain():
    return mrr.Histories(
        [[1, 1, 2], [0, 1, 1]],
        covariates={"mass": [[9.5, 11, nan], [nan, 8, nan]]},
        attributes={"sex": ["F", "M"], "wing": [1.5, 2]},
        counts=[1, -1],
        ids=["a", "b"],
        times=[2001, 2002, 2003],
    )


def test_ordinary_data_make_ordinary_tables(plain, tmp_path):
    plain.write(tmp_path / "long.csv")
    assert (tmp_path / "long.csv").read_text(encoding="utf-8").splitlines() == [
        "id,occasion,status,mass,sex,wing",
        "a,2001,alive,9.5,F,1.5",
        "a,2002,alive,11,F,1.5",
        "a,2003,dead,,F,1.5",
        "b,2002,alive,8,M,2",
        "b,2003,removed,,M,2",
    ]
    plain.write(tmp_path / "wide.csv", layout="wide")
    assert (tmp_path / "wide.csv").read_text(encoding="utf-8").splitlines() == [
        "id,2001,2002,2003,freq,sex,wing,mass_2001,mass_2002,mass_2003",
        "a,1,1,2,1,F,1.5,9.5,11,",
        "b,0,1,1,-1,M,2,,8,",
    ]


def test_what_mark_sees(plain, tmp_path):
    plain.write(tmp_path / "a.inp")
    text = (tmp_path / "a.inp").read_text(encoding="utf-8")
    assert re.sub(r"(?s)/\*.*?\*/", "", text).split() == [
        "101100",
        "1",
        "0",
        "1.5;",
        "001010",
        "0",
        "-1",
        "2;",
    ]
    assert "fix the last recovery probability" in text
    assert max(map(len, text.splitlines())) <= 240


def test_options_overrule_the_description(plain, tmp_path):
    plain.write(tmp_path / "a.inp")
    assert mrr.read(tmp_path / "a.inp", intervals=[2, 3]).intervals.tolist() == [2, 3]


def test_a_description_that_no_longer_fits_is_refused(plain, tmp_path):
    path = tmp_path / "a.csv"
    plain._replace(intervals=[1, 2]).write(path, layout="wide")
    table = pd.read_csv(path)
    for edited in (
        table.replace("M", "male"),
        table.assign(mrr_jax='{"options": {"animals": "other.csv"}}'),
        table.assign(mrr_jax="{"),
    ):
        with pytest.raises(mrr.DataError, match="description"):
            mrr.read(edited)
    with pytest.raises(mrr.DataError, match="description"):
        mrr.read(table.assign(**{"2004": [0, 1]}))


def test_unknown_targets(plain, tmp_path):
    with pytest.raises(mrr.DataError, match=r"use a \.csv name"):
        plain.write(tmp_path / "a.xlsx")
