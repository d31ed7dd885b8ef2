"""A row per encounter: ids, statuses, measurements and impossible records."""

import numpy as np
import pandas as pd
import pytest

import mrr_jax as mrr
from mrr_jax.support.pasting import command_line

nan = np.nan
HEAD = "id,year,status,mass\n"
GOOD = HEAD + "a,2001,alive,10\na,2002,alive,12\nb,2001,alive,11\nb,2003,alive,13\n"


@pytest.mark.filterwarnings("ignore:.*leading zeros")
def test_ids_are_text(read):
    ids = ["007", "7", "2.1", "2.10", "NA"]
    assert read("tag,year\n" + "".join(f"{x},1\n{x},2\n" for x in ids)).ids.tolist() == ids


def test_blank_ids(read, refusal):
    content = GOOD + ",2002,alive,9\n"
    assert "'id' is blank in row 6" in refusal(content)
    assert read(content, on_invalid="drop") == read(content, na_values={"id": [""]}) == read(GOOD)


@pytest.mark.parametrize("untagged", ["0", "NA", "untagged"])
def test_untagged_animals_are_not_one_animal(read, refusal, untagged):
    content = f"id,year\n1,1\n1,2\n{untagged},1\n{untagged},1\n{untagged},2\n"
    assert f"--na-values id={untagged}" in refusal(content)
    assert read(content, na_values={"id": [untagged]}).ids.tolist() == ["1"]
    assert read(content, na_values={"id": []}).n_animals == 2


def test_ids_may_count_from_zero():
    assert mrr.read(pd.DataFrame({"id": [0, 0, 1], "year": [1, 2, 1]})).ids.tolist() == [0, 1]


def test_mangled_ids(refusal):
    assert "rounded by a spreadsheet" in refusal("id,year\n9.82E+14,1\n9.82E+14,2\n")
    assert "differ only in letter case" in refusal("id,year\nAB1,1\nab1,2\n")


def test_rival_columns(read, refusal):
    assert "--id tag" in refusal("id,tag,year\n1,a,1\n2,a,2\n")
    assert "--time session" in refusal("id,year,session\na,2001,1\na,2001,2\nb,2002,3\n")
    assert read("id,year,session\na,2001,1\na,2002,2\n").times.tolist() == [2001, 2002]


@pytest.mark.parametrize(("repeats", "mass", "site"), [("mean", 12, nan), ("first", 10, 0), ("last", 14, 1)])
def test_repeat_captures(read, repeats, mass, site):
    data = read("id,year,mass,site\na,1,,\na,1,10,N\na,1,14,S\na,2,15,S\n", repeats=repeats)
    np.testing.assert_array_equal(data.covariates["mass"], [[mass, 15]])
    np.testing.assert_array_equal(data.covariates["site"], [[site, 1]])
    assert "Merged 2 repeat captures" in data.summary()


def test_a_year_without_live_records_is_unsampled(read, strings):
    data = read(HEAD + "a,2001,alive,\na,2004,alive,\nb,2001,alive,\nb,2003,dead,\n", unsearched=[2002])
    assert strings(data) == ["1001", "1020"]
    assert data.sampled[0].tolist() == [True, False, False, True]
    assert data.searched[0].tolist() == [True, False, True, True]


@pytest.mark.parametrize("year", ["20019", "2091", "201", "1e300"])
def test_a_mistyped_year_is_named(refusal, year):
    assert "(row 6) is far from the others" in refusal(GOOD + f"b,{year},alive,12\n")


def test_too_many_cells_are_refused_before_they_are_made():
    with pytest.raises(mrr.DataError, match="30,000 animals x 9,000 occasions"):
        mrr.read(pd.DataFrame({"id": np.arange(1, 30_001), "occasion": np.arange(30_000) % 9000}))


def test_listed_named_and_fractional_occasions(read, refusal):
    days = "id,time\na,1\na,45\nb,45\nb,100\n"
    assert command_line(["--times", "1,45,100"]) in refusal(days)
    assert read(days, times=[1, 45, 100]).intervals.tolist() == [44, 55]
    assert "'100' in row 5 matches no listed occasion" in refusal(days, times=[1, 45])
    assert read("id,time\na,1\na,1.5\na,3\n").intervals.tolist() == [0.5, 1.5]
    seasons = "id,session\na,spring\na,autumn\nb,summer\n"
    assert "list them all in order" in refusal(seasons)
    assert read(seasons, times=["spring", "summer", "autumn"]).codes.tolist() == [[1, 0, 1], [0, 1, 0]]


@pytest.mark.parametrize("code", ["0", "-999", "-1", "9999"])
def test_codes_for_missing_are_questioned(read, refusal, code):
    content = GOOD + f"b,2002,alive,{code}\n"
    assert f"'mass' has {code} in row 6" in refusal(content, covariates="mass")
    assert read(content, na_values=[int(code)]) == read(GOOD + "b,2002,alive,\n")
    assert read(content, na_values={"mass": []}).covariates["mass"][1, 1] == int(code)


def test_ordinary_zeros_and_negatives_are_not_questioned(read):
    data = read("id,year,ticks,index\n" + "".join(f"a,{k},{k},{k - 1}\n" for k in range(8)))
    assert (data.covariates["ticks"].min(), data.covariates["index"].min()) == (0, -1)


@pytest.mark.parametrize("cell", ["12g", "?", "inf", "1_2", "1.2.3"])
def test_text_among_measurements(read, refusal, cell):
    content = GOOD + f"b,2002,alive,{cell}\n"
    assert f"{cell!r} in row 6" in refusal(content, covariates="mass")
    assert read(content, na_values=[cell]) == read(GOOD + "b,2002,alive,\n")


def test_thousands(read, refusal):
    content = "id\tyear\tmass\na\t1\t1,250\na\t2\t1,300\n"
    assert "--decimal" in refusal(content, covariates="mass")
    assert read(content, decimal=".").covariates["mass"].tolist() == [[1250, 1300]]
    assert read(content, decimal=",").covariates["mass"].tolist() == [[1.25, 1.3]]
    assert read(content.replace(",", " ")).covariates["mass"].tolist() == [[1250, 1300]]
    assert read(content.replace("300", "300.5")).covariates["mass"].tolist() == [[1250, 1300.5]]


def test_columns_are_classified_by_what_they_vary_with(read):
    rows = [
        f"{x},{t},{10 + k + t},{k + 2},{t * 1.5},{'NS'[(k + t) % 2]},{3 + (k + t) % 2}"
        for k, x in enumerate("abc")
        for t in (1, 2)
    ]
    content = "id,year,mass,litter,rain,site,plot\n" + "\n".join(rows)
    data = read(content, factors=["plot"])
    assert (list(data.covariates), list(data.attributes)) == (["mass", "site", "plot"], ["litter"])
    assert data.occasions.to_dict("list") == {"rain": [1.5, 3]}
    assert dict(data.levels) == {"site": ("N", "S"), "plot": ("3", "4")}
    data = read(content, covariates=["rain", "litter"], ignore=["site", "plot"])
    assert list(data.covariates) == ["mass", "litter", "rain"]


def test_sex_missing_or_recorded_both_ways(read):
    data = read("id,year,sex\na,1,\na,2,F\nb,1,M\nb,2,F\nc,1,\nd,1,m\nd,2,M\n")
    assert data.attributes["sex"].fillna("?").tolist() == ["F", "?", "?", "M"]
    assert any("more than one way" in note and "animal b (rows 4, 5)" in note for note in data.notes)


def test_a_carcass_is_not_weighed_alive(read):
    data = read(GOOD + "a,2003,dead,7\n")
    assert data == read(GOOD + "a,2003,dead,\n")
    assert "not a live measurement" in data.summary()


def test_removals(read, refusal, strings):
    content = GOOD.replace("b,2001,alive", "b,2001,trap death") + "a,2003,alive,9\n"
    assert "Seen after being removed: animal b (rows 4, 5)" in refusal(content)
    data = read(content, after_removal="ignore")
    assert (strings(data), data.counts.tolist(), data.covariates["mass"][1, 0]) == (
        ["111", "100"],
        [1, -1],
        11,
    )


def test_filler_rows_and_own_codes(read, refusal, strings):
    content = "id,year,status\na,1,1\na,2,3\na,3,2\nb,1,0\nb,2,1\nb,3,1\n"
    assert "--codes 3=MEANING" in refusal(content)
    assert strings(read(content, codes={3: 0})) == ["102", "011"]
    data = read(content, codes={3: "unseen", 2: "removed"})
    assert (strings(data), data.counts.tolist()) == (["101", "011"], [-1, 1])
    assert "The meanings are" in refusal(content, codes={3: "gone"})
    assert "where the animal was not encountered: row 6" in refusal(GOOD + "b,2002,0,12\n")


def test_blank_status(read, refusal, strings):
    assert strings(read("id,year,fate\na,1,\na,2,dead\nb,1,\nb,2,\n")) == ["12", "11"]
    assert "(blank)" in refusal(GOOD + "b,2002,,12\n")


def test_deaths_in_an_unrecognised_column_are_not_read_as_captures(read, refusal, strings):
    assert strings(read("id,year,what\na,1,alive\na,2,dead\nb,2,alive\n")) == ["12", "01"]
    flagged = "id,year,dead\na,1,0\na,2,1\nb,2,0\n"
    assert "--status dead" in refusal(flagged)
    assert "Say what each number" in refusal(flagged, status="dead")
    assert strings(read(flagged, status="dead", codes={0: "alive", 1: "dead"})) == ["12", "01"]
    assert "--status state" in refusal("id,year,state\na,1,1\na,2,2\nb,2,1\n")
    assert "--status type" in refusal("id,year,type\na,1,L\na,2,D\nb,2,L\n")
    assert "--status notes" in refusal("id,year,notes\na,1,thin\na,2,dead\nb,2,\n")
    assert "--status y" in refusal("id,year,y\na,1,1\na,2,0\nb,1,0\nb,2,1\n")


def test_counts_are_not_mistaken_for_an_attribute(read, refusal):
    content = "id,year,freq\na,1,5\na,2,5\nb,1,2\n"
    assert "--count freq" in refusal(content)
    assert read(content, count="freq").n_animals == 7


def test_all_problems_are_reported_together_or_dropped(read, refusal):
    bad = [
        "zombie,2001,alive,\nzombie,2002,dead,\nzombie,2003,alive,",
        "twice,2001,alive,\ntwice,2002,dead,\ntwice,2003,dead,",
        "carcass,2002,dead,",
        "ghost,2002,0,",
        "both,2002,alive,\nboth,2002,dead,",
        "undated,,alive,",
    ]
    content = GOOD + "\n".join(bad)
    message = refusal(content)
    assert message.startswith("data.csv: 6 problems")
    for part in (
        "zombie at occasion 2003 (rows 6, 7, 8)",
        "twice at",
        "carcass at",
        "ghost (row 13)",
        "both (",
        "row 16",
    ):
        assert part in message
    data = read(content, on_invalid="drop")
    assert data == read(GOOD)
    assert "Dropped 6 invalid animals: zombie, twice, carcass, ghost, both, undated." in data.notes


def test_dropping_never_answers_a_question(refusal):
    assert "Unknown codes 'R'" in refusal(GOOD + "b,2002,R,\n", on_invalid="drop")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"id": "idd"}, "Did you mean 'id'"),
        ({"ignore": ["mas"]}, "Did you mean 'mass'"),
        ({"on_invalid": "skip"}, "The choices are"),
        ({"codes": [3]}, "must be a dict"),
        ({"groups": {"sex": ["M"]}}, ".inp files only"),
        ({"unsampled": [1999]}, "no occasion '1999'"),
        ({"intervals": [1]}, "2 intervals"),
        ({"census": "31-12"}, "month and a day"),
        ({"sheet": "x"}, "no sheets"),
    ],
)
def test_wrong_options(refusal, options, message):
    assert message in refusal(GOOD, **options)
