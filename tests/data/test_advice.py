"""Advice is tested by following it: the call or command in an error is parsed, run, and its data checked."""

import ast
import io
import pickle
import shlex

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import mrr_jax as mrr
from mrr_jax.cli.main import main
from mrr_jax.data.serial import from_json, to_json
from mrr_jax.model.conventions import Conventions
from mrr_jax.model.selection import select
from mrr_jax.support.pasting import command_line

pytestmark = pytest.mark.filterwarnings("ignore::mrr_jax.errors.DataWarning")


def offered(message):
    return [line.strip() for line in message.splitlines() if line.startswith("    ")]


def follow(call):
    tree = ast.parse(call, mode="eval").body
    assert ast.unparse(tree.func) == "mrr.read"
    return mrr.read(ast.literal_eval(tree.args[0]), **{kw.arg: ast.literal_eval(kw.value) for kw in tree.keywords})


def run(words):
    return CliRunner().invoke(main, list(map(str, words)))


FILLED_IN = "tag,year,status,len\na,2001,1,60\na,2002,0,75\na,2003,1,90\nb,2002,1,64\n"
# By name: a file, its histories once the offer is followed, and its occasions.
ORDINARY = {
    "short years": ("id,year\nA,98\nA,99\nA,00\nB,99\nB,01\n", ["1110", "0101"], [1998, 1999, 2000, 2001]),
    "short years as headers": ("id,00,01,98,99\nA,1,0,1,1\nB,0,1,0,1\n", ["1110", "0101"], [1998, 1999, 2000, 2001]),
    "x marks": ("ring,2001,2002,2003\nA,x,,X\nB,,x,x\n", ["101", "011"], [2001, 2002, 2003]),
    "yes and no": ("ring,2001,2002,2003\nA,Y,N,Y\nB,N,Y,Y\n", ["101", "011"], [2001, 2002, 2003]),
    "states": ("ch\nA0B\n0BB\n", ["101", "011"], [1, 2, 3]),
    "filled in": (FILLED_IN, ["101", "010"], [2001, 2002, 2003]),
    "nested times": ("id,yr,period\na,2001,1\na,2001,2\nb,2001,2\nb,2002,3\n", ["110", "011"], [1, 2, 3]),
    "a number for each row": ("id,tag,year\n1,a,2001\n2,a,2002\n3,b,2002\n", ["11", "01"], [2001, 2002]),
    "winter season": ("id,date\na,2000-12-28\na,2002-01-03\nb,2001-01-02\nb,2001-12-30\n", ["11", "11"], [2000, 2001]),
    "sessions over the ends of months": (
        "id,date\na,2001-04-30\nb,2001-05-02\na,2001-05-30\nb,2001-06-01\n",
        ["11", "11"],
        ["2001-05-01", "2001-05-31"],
    ),
    "numbered names": ("id,session\na,S10\na,S9\nb,S10\nb,S11\n", ["110", "011"], ["S9", "S10", "S11"]),
    "untagged": ("id,year\n0,2001\n0,2001\nnone,2002\na,2001\na,2002\n", ["11"], [2001, 2002]),
    "removal": ("id,year,status\na,1,removed\na,2,alive\nb,1,alive\nb,2,alive\n", ["10", "11"], [1, 2]),
    "deaths after the survey": (
        "id,year,status\na,1,alive\na,1,dead\nb,1,alive\nb,2,alive\n",
        ["12", "11"],
        [1, 2],
    ),
    "histories under another name": ("hist,sex\n101,F\n011,M\n", ["101", "011"], [1, 2, 3]),
    "three problems in turn": (
        "Marca,Fecha,\nK1,2001-06-01,a\nK1,2002-06-03,\nK2,2002-06-02,\nK2,2003-06-02,\n",
        ["110", "011"],
        [2001, 2002, 2003],
    ),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_the_second_attempt_is_right(name, refusal, save, strings, tmp_path):
    content, histories, times = ORDINARY[name]
    (call,) = offered(refusal(content))
    data = follow(call)
    assert strings(data) == histories
    assert data.times.tolist() == times

    output = tmp_path / "out file.csv"
    (command,) = offered(run(["convert", save(content), output]).stderr)
    assert run(shlex.split(command)[1:]).exit_code == 0
    assert mrr.read(output) == data


def test_given_options_are_kept(refusal, save, tmp_path):
    content = "id,year,status,it's $x\n0,98,V,1\n0,98,V,1\na,98,V,-5\na,00,V,3\nb,99,V,4\n"
    options = {"codes": {"V": "alive"}, "na_values": np.array([-5]), "covariates": iter(["it's $x"])}
    (call,) = offered(refusal(content, **options))
    data = follow(call)
    np.testing.assert_array_equal(data.covariates["it's $x"], [[np.nan, np.nan, 3], [np.nan, 4, np.nan]])

    output = tmp_path / "out.csv"
    flags = ["--codes", "V=alive", "--na-values=-5", "--covariates", "it's $x"]
    (command,) = offered(run(["convert", *flags, "--", save(content), output]).stderr)
    assert run(shlex.split(command)[1:]).exit_code == 0
    assert mrr.read(output) == data


def test_an_open_file_gets_the_same_advice():
    with pytest.raises(mrr.DataError, match=r"mrr.read\(table, date_format='%y'\)"):
        mrr.read(io.StringIO(ORDINARY["short years"][0]))


def test_a_choice_has_a_call_for_each_answer(refusal):
    calls = offered(refusal("id,date\na,01/02/2001\na,01/03/2001\n", every="month"))
    assert [follow(call).n_occasions for call in calls[:1]] == [2]
    assert ["%d/%m" in call for call in calls] == [True, False]


def test_no_meaning_is_guessed(refusal, strings):
    (call,) = offered(refusal("id,year,status\na,1,alive\na,2,M\nb,1,alive\nb,2,alive\n"))
    with pytest.raises(mrr.DataError, match="MEANING"):
        follow(call)
    assert strings(follow(call.replace("MEANING", "dead"))) == ["12", "11"]


def test_no_fault_is_blamed_on_a_code_of_unknown_meaning(refusal):
    assert "after its death" not in refusal("t1,t2,t3\n1,2,3\n1,3,1\n")


def test_what_no_option_mends_has_no_call(refusal):
    message = refusal("ch,sex\n1.01E+12,F\n1.00E+12,M\n")
    assert "scientific notation" in message
    assert not offered(message)


def test_leaving_out_the_untagged_does_not_hide_rounded_ids(refusal):
    assert "rounded" in refusal("id,year\n0,1\n0,1\n9.85E+14,1\n9.85E+14,2\n", na_values={"id": ["0"]})


def test_counts_are_told_from_covariates(refusal):
    (call,) = offered(refusal("101 1 0 3 2.5;\n011 0 1 4 2.7;\n", "a.inp"))
    data = follow(call)
    assert data.n_animals == 2
    assert data.attributes["covariate_a"].tolist() == [3, 4]


def test_values_known_on_every_occasion_are_kept(refusal):
    (call,) = offered(refusal("ch,snow1,snow2,snow3\n1010,1.5,0.2,0.7\n0100,0.3,0.9,1.1\n"))
    assert "known=['snow']" in call
    assert follow(call).n_animals == 2


@pytest.mark.parametrize("content", [FILLED_IN, "ch,len1,len2,len3\n101,60,75,90\n010,50,64,70\n"])
def test_filled_in_values_are_blanked(refusal, content):
    (call,) = offered(refusal(content))
    np.testing.assert_array_equal(follow(call).covariates["len"], [[60, np.nan, 90], [np.nan, 64, np.nan]])


@pytest.mark.filterwarnings("error::mrr_jax.errors.DataWarning")
def test_dropping_is_offered_only_where_it_is_harmless(refusal, read):
    (call,) = offered(refusal("ch,freq\n110,100\n102,100\n121,1\n"))
    assert follow(call).n_animals == 200

    by_outcome = "ch,freq\n110,500\n102,6\n121,3\n"
    message = refusal(by_outcome)
    assert "3 of the 9 animals found dead" in message
    assert not offered(message)
    with pytest.warns(mrr.DataWarning, match="bias"):
        read(by_outcome, on_invalid="drop")


@pytest.mark.parametrize("header", ["sex", "animal_sex", "Geschlecht"])
def test_sex_is_taken_from_later_captures(read, header):
    content = f"id,year,{header}\na,1,U\na,2,F\nb,1,M\nb,2,M\nc,1,U\n"
    assert read(content).attributes[header].fillna("missing").tolist() == ["F", "M", "missing"]
    assert read(content, factors=header).attributes[header].tolist() == ["F", "M", "U"]


def test_a_state_that_becomes_unknown_still_changes(read):
    assert "site" in read("id,year,site\na,1,A\na,2,U\nb,1,B\nb,2,B\n").covariates


def test_the_never_sexed_are_refused_with_a_warning(save):
    path = save("id,year,sex\na,1,U\na,2,F\nb,1,M\nb,2,M\nc,1,U\n")
    message = run(["fit", path, "--survival", "sex"]).stderr
    assert "dropping the others or making them a level biases survival" in message
    assert command_line(["--keep", "sex=F,M"]) in message
    assert mrr.read(path, keep={"sex": ["F", "M"]}).attributes["sex"].tolist() == ["F", "M"]


@pytest.mark.parametrize("header", ["UniqueID,rec_year", "MasterID,CaptureYear", "turtle_id,trapYear"])
def test_longer_headers(read, strings, header):
    data = read(f"{header},SiteID,animal_yob\na,2001,x,2000\na,2002,x,2000\nb,2002,x,1999\n")
    assert strings(data) == ["11", "01"]
    assert data.initial_age.tolist() == [1, 3]


def test_the_id_of_a_place_is_not_taken_for_the_animal(refusal):
    assert "not recognised" in refusal("NestID,year\na,2001\na,2002\nb,2002\n")


@pytest.mark.parametrize("odd", ["3b", "-999"])
def test_a_column_is_refused_only_by_a_model_that_uses_it(read, refusal, odd):
    content = f"id,year,photo\na,1,11\na,2,12\nb,1,13\nb,2,{odd}\n"
    data = read(content)
    for copy in (data, from_json(to_json(data)), pickle.loads(pickle.dumps(data)), data.subset([0, 1])):
        assert not select(mrr.Model(), copy, Conventions(), has_laws=True).processes
        with pytest.raises(mrr.DataError, match=r"uses 'photo'.*row 5"):
            select(mrr.Model(survival="photo"), copy, Conventions(), has_laws=True)
    assert "row 5" in refusal(content, covariates="photo")


def test_a_saved_fit_is_named(refusal):
    assert "saved fit" in refusal('{"format": "mrr_jax fit", "version": 2}', "fit.json")


def test_units_and_totals_are_no_records(read):
    records = "a,2001,10\na,2002,11\nb,2002,9\n"
    assert read(f"id,year,mass\n,(yyyy),g\n{records}Total,,30\nMean,,10\n") == read(f"id,year,mass\n{records}")
    assert read("id,year\na,2001\nSum,2001\nSum,2002\n").n_animals == 2


def test_a_year_for_each_pair(read, refusal, strings):
    content = "10001001 1;\n00101100 1;\n"
    data = read(content, "a.inp", times=range(2001, 2005))
    assert strings(data) == ["10102", "01120"]
    assert data.times.tolist() == [2001, 2002, 2003, 2004, 2005]
    assert "search for the dead ended" in refusal(content, "a.inp", times=[2001, 2002, 2004, 2005])


def workbook(path, titles, **columns):
    pytest.importorskip("python_calamine")
    with pd.ExcelWriter(path) as book:
        for title, tags in zip(titles, (["a", "b"], ["b", "c"]), strict=True):
            pd.DataFrame({"tag": tags, "mass": [10 + len(book.sheets), 20], **columns}).to_excel(
                book, sheet_name=title, index=False
            )
    return path


def test_a_sheet_per_occasion(tmp_path, strings):
    data = mrr.read(workbook(tmp_path / "years.xlsx", ["2001", "2003"]))
    assert strings(data) == ["100", "101", "001"]
    np.testing.assert_array_equal(data.covariates["mass"][1], [20, np.nan, 11])

    with pytest.raises(mrr.DataError, match="sheet per occasion") as error:
        mrr.read(workbook(tmp_path / "months.xlsx", ["May", "June"]))
    (call,) = offered(str(error.value))
    assert strings(follow(call)) == ["10", "11", "01"]

    with pytest.raises(mrr.DataError, match="in several sheets"):
        mrr.read(workbook(tmp_path / "sessions.xlsx", ["2001", "2002"], session=[1, 2]))
