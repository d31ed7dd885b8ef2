"""The digits and the width of tables that people read."""

import numpy as np
import pandas as pd
import pytest

from mrr_jax.support.display import Section

RESULTS = ["estimate", "se", "lower", "upper"]


def printed(table):
    return [line.split() for line in Section(table=table).text().splitlines()[1:]]


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("mass", [25.2, 8.0], "25.2 8.0"),
        ("mass", [10.0, 20.0], "10 20"),
        ("mass", [9.458712, 12.409031, 25.372611], "9.5 12.4 25.4"),
        ("length", [254.51234, 254.53456], "254.512 254.535"),
        ("time", [2003 + 1 / 12, 2013 + 2 / 12], "2003.0833 2013.1667"),
        ("loglik", [-12325.56012, -12401.12345], "-12325.560 -12401.123"),
        ("alive", [0.912345, 0.812345, 0.000312, 3.12e-9, 0.712345], "0.912 0.812 0.00031 3.1e-09 0.712"),
        ("x", [np.nan, np.inf, -0.0], "- inf 0"),
    ],
)
def test_a_column_has_the_digits_that_it_needs(name, values, expected):
    assert [cell for (cell,) in printed(pd.DataFrame({name: values}))] == expected.split()


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ([0.484213, 0.026712, 0.432211, 0.536612], "0.484 0.027 0.432 0.537"),
        ([0.9996123, 0.0000212, 0.9995712, 0.9996512], "0.999612 2.1e-05 0.999571 0.999651"),
        ([109553461.1, 24133741.9, 62252197.2, 156854725.0], "110000000 24000000 62000000 157000000"),
        ([1.686192e11, 2.4e7, 1.685722e11, 1.686662e11], "1.68619e+11 24000000 1.68572e+11 1.68666e+11"),
        ([2.5123e-7, 3.123e-8, 1.9e-7, 3.1244e-7], "2.51e-07 3.1e-08 1.90e-07 3.12e-07"),
        ([0.6123, 0.3121, 0.00061, 1.2241], "0.61 0.31 0.00061 1.22"),
        ([1523.44, 121.3, 1290.12, 1770.91], "1520 120 1290 1770"),
        ([0.5, np.nan, np.nan, np.nan], "0.5 - - -"),
    ],
)
def test_an_estimate_is_rounded_by_its_standard_error(row, expected):
    assert printed(pd.DataFrame([row], columns=RESULTS)) == [expected.split()]


def test_rounding_is_small_beside_the_standard_error_in_any_units():
    random = np.random.default_rng(0)
    se = 10 ** random.uniform(-12, 7, 500)
    estimate = se * random.normal(size=500) * 10 ** random.uniform(-3, 1, 500)
    table = pd.DataFrame(np.column_stack([estimate, se, estimate - 2 * se, estimate + 2 * se]), columns=RESULTS)
    read = np.array(printed(table), float)
    assert (np.abs(read - table.to_numpy()) <= 0.05 * se[:, None]).all()
    np.testing.assert_array_equal(np.sign(read), np.sign(table))


def test_a_variable_named_like_a_result_keeps_its_own_digits():
    table = pd.DataFrame([[25.25, 0.4812, 0.1234, 0.2612, 0.7123]], columns=["se", *RESULTS])
    assert printed(table) == [["25.25", "0.48", "0.12", "0.26", "0.71"]]


def test_a_long_name_gets_a_line_of_its_own():
    table = pd.DataFrame({"name": ["a" * 75, "b"], "estimate": [1.5, 2.5]})
    assert printed(table) == [["a" * 75], ["1.5"], ["b", "2.5"]]
