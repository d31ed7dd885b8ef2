import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest

import mrr_jax as mrr
from mrr_jax.data.serial import from_json, to_json

nan = np.nan
CODES = [[1, 0, 1], [1, 2, 0], [0, 1, 1]]


@pytest.fixture
def full():
    return mrr.Histories(
        CODES,
        covariates={
            "mass": [[0.1 + 0.2, nan, 2], [nan, nan, nan], [nan, 3, nan]],
            "site": [["b", None, "a"], ["a", nan, None], ["", None, "b"]],
        },
        attributes=pd.DataFrame(
            {
                "sex": ["F", None, "M"],
                "stage": pd.Categorical(["old", "young", "old"], ["young", "old", "ancient"]),
                "twin": [True, False, True],
                "litter": pd.array([1, None, 3], dtype="Int64"),
            },
            index=[7, 3, 9],
        ),
        occasions={"rain": [1.5, nan, 2]},
        counts=[2, 1, -3],
        intervals=[0.5, 2],
        initial_age=[0, 1, 2.5],
        ids=["a", "b", "c"],
        times=[2001.0, 2002.0, 2004.0],
        sampled=[[1, 0, 1], [1, 1, 1], [1, 1, 1]],
        searched=[True, True, False],
        notes=["made up"],
    )


def test_members(full):
    assert (full.n_animals, full.n_occasions) == (6, 3)
    assert (full.first.tolist(), full.last.tolist()) == ([0, 0, 1], [2, 0, 2])
    assert (full.recovered.tolist(), full.removed.tolist()) == ([False, True, False], [False, False, True])
    assert full.times.dtype.kind == "i"
    assert full.attributes.index.tolist() == [0, 1, 2]
    assert full.attributes["stage"].cat.categories.tolist() == ["young", "old", "ancient"]
    assert dict(full.levels) == {"site": ("a", "b")}
    np.testing.assert_array_equal(full.covariates["site"], [[1, nan, 0], [0, nan, nan], [nan, nan, 1]])


def test_given_levels_set_the_order():
    data = mrr.Histories([[1, 1]], covariates={"site": [["a", "b"]]}, levels={"site": ["b", "c", "a"]})
    assert data.covariates["site"].tolist() == [[2, 0]]


def test_masked_values_are_missing():
    data = mrr.Histories([[1, 1]], covariates={"mass": np.ma.masked_equal([[5, -999]], -999)})
    np.testing.assert_array_equal(data.covariates["mass"], [[5, nan]])


def test_shared_effort_is_stored_once():
    data = mrr.Histories(CODES, searched=np.tile([True, True, False], (3, 1)))
    assert data.sampled.strides[0] == data.searched.strides[0] == data.subset([0, 1]).searched.strides[0] == 0


def test_nothing_can_be_changed(full):
    before = copy.deepcopy(full)
    with pytest.raises(AttributeError):
        full.codes = None
    with pytest.raises(AttributeError):
        del full.counts
    with pytest.raises(TypeError):
        full.covariates["other"] = None
    for array in (full.codes, full.covariates["mass"], full.ids, full.sampled, full.first, before.codes):
        with pytest.raises(ValueError, match="WRITEABLE"):
            array.flags.writeable = True
    table = full.attributes
    table.loc[0, "stage"] = "young"
    assert full == before


def test_the_callers_arrays_are_copied():
    codes, mass, wing = np.ones((1, 2), np.int8), np.ones((1, 2)), np.ones(1)
    data = mrr.Histories(codes, covariates={"mass": mass}, attributes={"wing": wing})
    codes[:], mass[:], wing[:] = 0, 0, 0
    assert (data.codes.sum(), data.covariates["mass"].sum(), data.attributes["wing"].sum()) == (2, 2, 1)


@pytest.mark.parametrize(
    ("codes", "arguments", "message"),
    [
        ([[1, 0], [0, 0]], {}, "Never encountered: animal 2"),
        ([[2, 1]], {}, "First encountered dead: animal 1"),
        ([[1, 2, 1]], {"ids": ["x"]}, r"Seen alive after its death: animal x \(occasion 3"),
        ([[1, 2, 2]], {}, "Found dead twice"),
        ([[1, 3]], {}, "holds 3 for animal 1"),
        ([[1, 257]], {}, "holds 257"),
        ([[1, 0.5]], {}, "holds 0.5"),
        ([[1, nan]], {}, "holds nan"),
        ([[1, 0], [1]], {}, "differ in length"),
        (["101", "110"], {}, "use mrr.read"),
        ([[1], [1]], {}, "At least 2 occasions"),
        (np.zeros((0, 3)), {}, "no animals"),
        (np.ones((1, 10_001)), {}, "limit is 10,000"),
        (np.broadcast_to(1, (10**8, 100)), {}, "10,000,000,000 cells"),
        ([[1, 2]], {"counts": [-1]}, "Both removed and found dead"),
        ([[1, 1]], {"counts": [0]}, "not zero"),
        ([[1, 1]], {"counts": [1.5]}, "whole numbers"),
        ([[1, 1]], {"counts": [1, 1]}, "shape"),
        ([[1, 1]], {"intervals": [0]}, "positive"),
        ([[1, 1]], {"intervals": [1, 1]}, "1 intervals, but 2"),
        ([[1, 1]], {"initial_age": -1}, "negative for animal 1"),
        ([[1, 1]], {"times": [2, 1]}, "in order"),
        ([[1, 1]], {"sampled": [True, False]}, "not sampled"),
        ([[1, 1]], {"sampled": [1, 2]}, "True or False"),
        ([[1, 2]], {"searched": [True, False]}, "not searched"),
        ([[1, 0]], {"covariates": {"mass": [[1, 2]]}}, "'mass' has a value where"),
        ([[1, 2]], {"covariates": {"mass": [[1, 2]]}}, "'mass' has a value where"),
        ([[1, 1]], {"covariates": {"mass": [[1, np.inf]]}}, "infinite"),
        ([[1, 1]], {"covariates": {"mass": [1, 2]}}, "shape"),
        ([[1, 1]], {"covariates": {"mass": [[1, "NA"]]}}, "mixes numbers with text"),
        ([[1, 1]], {"covariates": {"s": [[0, 2]]}, "levels": {"s": ["a", "b"]}}, "codes must be 0 to 1"),
        ([[1, 1]], {"levels": {"s": ["a"]}}, "covariates does not hold"),
        ([[1, 1]], {"attributes": {"wing": [1, 2]}}, "one value per animal"),
        ([[1, 1]], {"attributes": {"wing": [np.inf]}}, "infinite"),
        ([[1, 1]], {"attributes": {"x": [1]}, "occasions": {"x": [1, 2]}}, "more than one"),
    ],
)
def test_invalid_data_are_refused(codes, arguments, message):
    with pytest.raises(mrr.DataError, match=message):
        mrr.Histories(codes, **arguments)


def test_subset(full):
    part = full.subset([2, 0, 2])
    assert (part.ids.tolist(), part.counts.tolist(), part.n_occasions) == (["c", "a", "c"], [-3, 2, -3], 3)
    assert part.attributes["sex"].tolist() == ["M", "F", "M"]
    assert part.sampled[:, 1].tolist() == [True, False, True]
    assert full.subset(full.attributes["sex"] == "F") == full.subset([0])
    for wrong in ([3], [True], [0.5], [], [False] * 3):
        with pytest.raises(mrr.DataError):
            full.subset(wrong)


@pytest.mark.parametrize(
    "change",
    [
        {"counts": [1, 1, -3]},
        {"ids": ["a", "b", "d"]},
        {"times": [1, 2, 3]},
        {"searched": True},
        {"levels": {"site": ["b", "a"]}},
        {"occasions": {"rain": [1.5, 0, 2]}},
        {"attributes": None},
    ],
)
def test_equality_sees_every_part(full, change):
    assert full._replace(notes=()) == full
    assert full._replace(**change) != full


def test_pickle_and_json_lose_nothing(full):
    for copied in (
        pickle.loads(pickle.dumps(full)),
        from_json(json.loads(json.dumps(to_json(full), allow_nan=False))),
    ):
        assert (copied, copied.notes, hash(copied)) == (full, full.notes, hash(full))
        pd.testing.assert_frame_equal(copied.attributes, full.attributes)


def test_damaged_json_is_refused(full):
    saved = to_json(full)
    for key in saved:
        for damaged in ({k: v for k, v in saved.items() if k != key}, saved | {key: None}, saved | {key: 7}):
            with pytest.raises(mrr.DataError, match="damaged"):
                from_json(damaged)
    with pytest.raises(mrr.DataError, match="damaged"):
        from_json(saved | {"covariates": {"mass": [1.0]}})


def test_m_array_counts_each_release_once(full):
    expected = {
        "released": [3, 3],
        "seen 2002": [0, 0],
        "seen 2004": [2, 3],
        "dead 2002": [1, 0],
        "dead 2004": [0, 0],
    }
    assert full.m_array().to_dict("list") == expected | {"never": [0, 0]}
    removed = mrr.Histories([[1, 1, 0], [1, 0, 0]], counts=[-2, 5]).m_array()
    assert removed.to_dict("list") == {
        "released": [7, 0],
        "seen 2": [2, 0],
        "seen 3": [0, 0],
        "never": [5, 0],
    }


def test_summary(full):
    text = " ".join(str(full.summary()).split())
    for part in (
        "Animals: 6",
        "Live encounters: 11 (5 recaptures)",
        "Dead recoveries: 1",
        "Removals: 3",
        "made up",
    ):
        assert part in text
    assert "mass time-varying covariate number 36.4%" in text
    assert "sex animal attribute factor 16.7% F, M" in text
    assert "rain occasion covariate" in text
    assert "m-array" in full.summary()._repr_html_()


@pytest.mark.parametrize(("name", "layout"), [("a.csv", None), ("a.csv", "wide"), ("a.inp", None)])
def test_everything_survives_writing(full, tmp_path, name, layout):
    for data in (full, full.subset([1, 1]), full.subset([2])):
        data.write(tmp_path / name, layout=layout)
        assert mrr.read(tmp_path / name) == data
