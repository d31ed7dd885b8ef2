"""Known covariates, known fates and recovery matrices, from files to histories and back."""

import pickle

import numpy as np
import pytest
from numpy import nan

import mrr_jax as mrr
from mrr_jax.data.serial import from_json, to_json

SNOW = [[1.5, 2, nan], [3, -4, nan]]
FATES = "10101010 1;\n10110000 2;\n00101000 1;\n10001011 1;\n10000010 3;\n"
MATRIX = "recovery matrix group=1;\n7 4 1;\n8 5;\n90 80;\n"


def assert_kept(data, folder):
    for name, layout in [("long.csv", "long"), ("wide.csv", "wide"), ("mark.inp", None)]:
        data.write(folder / name, layout=layout)
        assert mrr.read(folder / name) == data
    assert from_json(to_json(data)) == data
    assert pickle.loads(pickle.dumps(data)) == data


@pytest.mark.parametrize(
    ("content", "name", "options"),
    [
        ("ch,snow1,snow2\n101,1.5,2\n100,3,-4\n", "a.csv", {}),
        ("id,2001,2002,2003,snow_2001,snow_2002\na,1,0,1,1.5,2\nb,1,0,0,3,-4\n", "a.csv", {}),
        ("id,year,status,snow\na,1,1,1.5\na,2,0,2\na,3,1,\nb,1,1,3\nb,2,0,-4\n", "a.csv", {}),
        ("id,year,snow1,snow2\na,1,1.5,2\na,3,1.5,2\nb,1,3,-4\n", "a.csv", {}),
        ("101 1 1.5 2;\n100 1 3 -4;\n", "a.inp", {"attributes": ["snow1", "snow2"]}),
    ],
)
def test_known_covariates_in_every_layout(read, strings, content, name, options):
    data = read(content, name, known=["snow"], **options)
    assert strings(data) == ["101", "100"]
    np.testing.assert_array_equal(data.known["snow"], SNOW)
    assert not data.covariates
    assert data.attributes.empty


def test_known_labels_from_the_second_occasion(read, tmp_path):
    data = read("ch,trap2,trap3\n101,net,box\n120,net,\n", known="trap")
    assert data.levels["trap"] == ("box", "net")
    np.testing.assert_array_equal(data.known["trap"], [[nan, 1, 0], [nan, 1, nan]])
    np.testing.assert_array_equal(data.subset([1]).known["trap"], [[nan, 1, nan]])
    assert "known covariate" in str(data.summary())
    assert_kept(data, tmp_path)


def test_known_numbers_are_individual_covariates_in_a_mark_file(tmp_path):
    data = mrr.Histories([[1, 2, 0], [0, 1, 0]], known={"=snow": [[1, 2, 3], [nan, 0, -99]]}, counts=[2, -1])
    assert_kept(data, tmp_path)
    assert " 2 2 3;" in (tmp_path / "mark.inp").read_text(encoding="utf-8")
    assert data != data._replace(known={})


def test_known_covariates_that_do_not_fit(refusal):
    assert "do not match the occasions" in refusal("ch,snow1,snow4\n101,1,2\n", known="snow")
    assert "no column 'sno'" in refusal("ch,snow1,snow2\n101,1,2\n", known="sno")
    assert "listed in known" in refusal("ch,snow1,snow2\n101,1,2\n", known="snow", covariates="snow")
    with pytest.raises(mrr.DataError, match="infinite value of 'snow'"):
        mrr.Histories([[1, 0]], known={"snow": [[1, np.inf]]})


def test_known_fates_with_censoring_gaps_and_late_entry(read, strings, tmp_path):
    data = read(FATES, "a.inp", layout="known-fate")
    assert data.data_type == "known-fate"
    assert strings(data) == ["11111", "11200", "01110", "11112", "11011"]
    assert data.counts.tolist() == [1, 2, -1, 1, 3]
    assert np.argwhere(~data.searched).tolist() == [[3, 2], [4, 2], [4, 3]]
    assert np.argwhere(~data.sampled).tolist() == [[4, 2]]
    assert_kept(data, tmp_path)
    assert " 00101000 1;" in (tmp_path / "mark.inp").read_text(encoding="utf-8")
    # No pair can show an animal that was censored as it was marked.
    assert_kept(mrr.Histories([[1, 0, 0], [1, 1, 2]], counts=[-1, 1], data_type="known-fate"), tmp_path)


def test_impossible_known_fates(refusal):
    assert "line 2 are not 10" in refusal("1010 1;\n1001 1;", "a.inp", layout="known-fate")
    assert "after its death" in refusal("1010 1;\n1110 1;", "a.inp", layout="known-fate")
    assert "pairs" in refusal("101 1;", "a.inp", layout="known-fate")
    with pytest.raises(mrr.DataError, match="fate should be known"):
        mrr.Histories([[1, 0, 1]], data_type="known-fate")


def test_known_fates_are_not_taken_for_ldld(read, refusal):
    content = "10101010 30;\n10101100 4;\n10110000 3;\n10100000 5;\n"
    assert "--layout known-fate" in refusal(content, "a.inp")
    assert "--layout known-fate" in refusal(content, "a.inp", layout="ldld")
    assert read(content, "a.inp", layout="ldld", codes={"0": "unseen"}).data_type == "live-dead"
    assert read(content + "10000100 1;\n", "a.inp", layout="ldld").data_type == "live-dead"


def test_recovery_matrices(read, tmp_path):
    second = "glabel(2)=Young;\nRecovery Matrix Group = 2;\n1 0 2;\n0 3 0;\n10 3;\n"
    data = read(MATRIX + second, "a.inp", times=range(2001, 2005))
    assert data.data_type == "recoveries"
    columns = ["released", "dead 2002", "dead 2003", "dead 2004"]
    for group, rows in {"1": [[90, 7, 4, 1], [80, 0, 8, 5]], "Young": [[10, 1, 0, 2], [3, 0, 3, 0]]}.items():
        assert data.subset(data.attributes["group"] == group).m_array()[columns].to_numpy()[:2].tolist() == rows
    assert set(read(MATRIX + second, "a.inp", groups={"age": ["A", "Y"]}).attributes["age"]) == {"A", "Y"}
    assert_kept(data, tmp_path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (MATRIX.replace("8 5;", "8;"), "Line 3 has 1 number"),
        (MATRIX.replace("90", "9"), "12 recoveries"),
        (MATRIX.replace("7", "0.5"), "'0.5'"),
        (MATRIX.replace("=1", "=2"), "for group 1"),
        (MATRIX * 2, "Line 5"),
        ("101 1;\n" + MATRIX, "Line 1 comes before"),
    ],
)
def test_faulty_recovery_matrices(refusal, content, message):
    assert message in refusal(content, "a.inp")


def test_recoveries_only_are_recognised(read, tmp_path):
    data = read("ch,freq\n120,9\n102,4\n100,80\n")
    assert data.data_type == "recoveries"
    assert read("ch,freq\n120,9\n102,4\n110,1\n").data_type == "live-dead"
    assert_kept(data._replace(data_type="live-dead"), tmp_path)


def test_other_data_are_stored_without_the_further_keys():
    assert not {"known", "data_type"} & set(to_json(mrr.Histories([[1, 0]])))


def test_a_likeness_to_known_fates_that_could_be_chance_is_a_warning(read):
    with pytest.warns(mrr.DataWarning, match="--layout known-fate"):
        read("10101010 30;\n10101100 4;\n10001010 2;\n", "a.inp", layout="ldld")
