"""Formulas give R's design matrices. fixtures/r_answers.R made R's answers, on a made-up table.

To try more of them, run that script with another seed and name its file in MRR_JAX_R_ANSWERS.
"""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mrr_jax as mrr
from mrr_jax.model.bound import BoundModel

pytestmark = pytest.mark.core
R = json.loads(
    Path(os.environ.get("MRR_JAX_R_ANSWERS", Path(__file__).parent / "fixtures/r_answers.json")).read_text(
        encoding="utf-8"
    )
)
TABLE = pd.DataFrame(R["table"])
DATA = mrr.Histories(np.ones((len(TABLE), 2), int), attributes=TABLE)


def design(formula, data=DATA):
    bound = BoundModel(mrr.Model(survival=formula), data)
    return bound.blocks[0].design.matrix(bound.design_data.variables.attributes, len(TABLE))


@pytest.mark.parametrize("flag_is_text", [False, True])
def test_random_calculations_have_rs_values(flag_is_text):
    data = mrr.Histories(DATA.codes, attributes=TABLE.astype({"flag": str})) if flag_is_text else DATA
    for text, answer in R["expressions"].items():
        if flag_is_text and "flag" not in text:
            continue
        # A test has a column for FALSE and one for TRUE, and a number has only its own.
        found = design(f"0 + I({text})", data)
        assert found.shape[1] == 1 + answer["logical"], text
        np.testing.assert_allclose(found[:, -1], answer["values"], rtol=1e-8, atol=1e-10, err_msg=text)


def test_doubled_operators_work_row_by_row():
    np.testing.assert_array_equal(design("I(w > 15 && twin || z < 0)"), design("I(w > 15 & twin | z < 0)"))


@pytest.mark.parametrize("formula", R["columns"])
def test_splines_scales_and_reference_levels_have_rs_columns(formula):
    np.testing.assert_allclose(design(formula), R["columns"][formula], rtol=1e-8, atol=1e-10)


def test_random_formulas_span_what_rs_do():
    for text, answer in R["formulas"].items():
        found = design(text)
        assert np.linalg.matrix_rank(found) == answer["rank"], text
        fitted = found @ np.linalg.lstsq(found, R["response"])[0]
        np.testing.assert_allclose(fitted[:8], answer["fitted"], atol=1e-6, err_msg=text)
