"""Dates, second tables and ages."""

from datetime import date

import pandas as pd
import pytest

import mrr_jax as mrr

EVENTS = [
    ("a", date(1998, 7, 26), "alive"),
    ("a", date(1999, 8, 3), "alive"),
    ("a", date(1999, 11, 2), "dead"),
    ("b", date(1998, 8, 5), "alive"),
    ("b", date(1999, 2, 15), "dead"),
    ("c", date(1999, 7, 30), "alive"),
    ("c", date(2000, 8, 1), "alive"),
]


def dated(spell, events=EVENTS):
    return "id,date,status\n" + "".join(f'{x},"{spell(day)}",{status}\n' for x, day, status in events)


ISO = dated(str)
YEARS = "id,year\na,1998\na,1999\nb,1998\nc,1999\nc,2000\n"


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%d",
        "%d-%b-%y",
        "%m/%d/%y",
        "%d/%m/%Y",
        "%d.%m.%Y",
        "%B %d, %Y",
        "%Y%m%d",
        "%Y-%m-%dT23:30+02:00",
        "serial",
    ],
)
def test_spellings_of_dates(read, strings, pattern):
    spell = (
        (lambda day: (day - date(1899, 12, 30)).days) if pattern == "serial" else (lambda day: day.strftime(pattern))
    )
    data = read(dated(spell), census="08-01")
    assert (strings(data), data.times.tolist()) == (["112", "120", "011"], [1998, 1999, 2000])


def test_year_month_and_day_columns(read):
    content = "id,yr,mo,dy,status\n" + "".join(f"{x},{d.year},{d.month},{d.day},{s}\n" for x, d, s in EVENTS)
    assert (
        read(content, census="08-01")
        == read(content, time=["yr", "mo", "dy"], census="08-01")
        == read(ISO, census="08-01")
    )


def test_the_user_says_how_dates_become_occasions(refusal):
    assert all(option in refusal(ISO) for option in ("--census", "--every month", "--times"))
    assert "--census" in refusal(ISO, every="year")
    both = "id,year,date,status\n" + "".join(f"{x},{d.year},{d},{s}\n" for x, d, s in EVENTS)
    assert "could give the occasion" in refusal(both)


def test_day_and_month_order(read, refusal):
    content = "id,date\na,01/02/2001\na,01/03/2001\nb,01/04/2001\n"
    assert "--date-format %d/%m/%Y" in refusal(content, every="month")
    data = read(content, every="month", date_format="%d/%m/%Y")
    assert data.times.tolist() == ["2001-02", "2001-03", "2001-04"]
    assert "one way" in refusal("id,date\na,13/02/2001\na,02/14/2002\n", every="year")


def test_bad_dates_are_named(refusal):
    assert "row 3: '1999-02-30'" in refusal(ISO.replace("1999-08-03", "1999-02-30"), census="08-01")
    assert "2099 (row 3) is far" in refusal(ISO.replace("1999-08-03", "2099-08-03"), census="08-01")


def test_two_digit_years_are_in_the_past(read):
    assert read("id,date\na,15-Feb-68\na,15-Feb-69\n", every="year").times.tolist() == [1968, 1969]


@pytest.mark.parametrize(
    ("died", "history"),
    [("2000-08-01", "0120"), ("2000-08-02", "0102"), ("1999-07-30", "0120"), ("1999-07-31", "0120")],
)
def test_a_death_belongs_to_the_first_occasion_on_or_after_it(read, strings, died, history):
    content = f"id,date,status\na,1998-08-01,alive\na,2001-08-01,alive\nb,1999-07-30,alive\nb,{died},dead\n"
    assert strings(read(content, census="08-01"))[1] == history


def test_a_capture_dated_after_the_death_is_invalid(refusal):
    assert "after its death: animal a" in refusal(ISO + "a,1999-12-01,alive\n", census="08-01")


def test_by_month(read, strings):
    content = "id,date,status\na,2001-01-20,alive\nb,2001-01-21,alive\nc,2001-02-20,alive\nc,2001-04-20,alive\n"
    data = read(content + "a,2001-02-05,dead\nb,2001-02-25,dead\n", every="month")
    assert (strings(data), data.sampled[0].tolist()) == (["1200", "1020", "0101"], [True, True, False, True])


def test_months_without_days(read):
    expected = read("id,date\na,2001-12-05\na,2002-01-05\n", every="month")
    assert read("id,session\na,2001-12\na,Jan 2002\n", every="month") == expected
    assert read("id,year,month\na,2001,12\na,2002,1\n", every="month") == expected


def test_listed_dates(read, refusal, strings):
    data = read(ISO.replace("2000-08-01", "1999-08-02"), times=["1998-08-01", date(1999, 8, 1)])
    assert (strings(data), data.times.tolist()) == (["11", "12", "01"], ["1998-08-01", "1999-08-01"])
    assert data.intervals == pytest.approx([365 / 365.25])
    assert any("after the last occasion" in note and note.endswith("a.") for note in data.notes)
    assert "row 8 matches no listed occasion" in refusal(ISO, times=["1998-08-01", "1999-08-01"])


def test_deaths_from_a_second_table(read, save, refusal):
    expected = read(ISO, census="08-01")
    live = dated(str, [event for event in EVENTS if event[2] == "alive"])
    deaths = save("ID;Date\na;2 Nov 1999\nb;15 Feb 1999\n", "deaths.csv")
    assert read(live, deaths=deaths, census="08-01") == read(YEARS, deaths=deaths, census="08-01") == expected
    assert read(ISO, deaths=deaths, census="08-01") == expected
    assert read(YEARS, animals=pd.DataFrame({"id": list("abc"), "death_year": [2000, 1999, None]})) == expected
    assert read("id,1998,1999,2000\na,1,1,0\nb,1,0,0\nc,0,1,1\n", deaths=deaths, census="08-01") == expected
    assert "never encountered alive: row 2 of" in refusal(YEARS, deaths={"id": ["a", "z"], "year": [2000, 2000]})
    assert "20019 (animal a" in refusal("id,1998,1999\na,1,0\n", deaths={"id": ["a"], "year": [20019]})
    assert "no date in row 1" in refusal(YEARS, deaths={"id": ["a", "b"], "year": [None, 2000]})


def test_deaths_labelled_with_the_survey_before(read, refusal):
    deaths = {"id": ["a", "b"], "year": [1999, 1998]}
    assert "--deaths-after-survey" in refusal(YEARS, deaths=deaths)
    assert read(YEARS, deaths=deaths, deaths_after_survey=True) == read(ISO, census="08-01")


def test_a_table_of_animals(read, refusal):
    animals = pd.DataFrame({"ring": list("cbaz"), "sex": list("FMFM"), "Birth year": [1999, 1995, 1997, 1990]})
    data = read(YEARS, animals=animals)
    assert (data.attributes["sex"].tolist(), data.initial_age.tolist()) == (["F", "M", "F"], [1, 3, 0])
    assert "No single age at marking: animal c" in refusal(YEARS, animals=animals[1:])
    assert not read(YEARS, animals=animals[1:], attributes=["Birth year"]).initial_age.any()
    assert "Marked before birth: animal c" in refusal(YEARS, animals=animals.replace(1999, 2000))
    assert "Older than 250 at marking: animal c" in refusal(YEARS, animals=animals.replace(1999, 199))
    assert "leading zeros" in refusal("id,year\n07,1\n8,2\n", animals={"id": [7, 8], "sex": ["F", "M"]})


def test_two_tables_agree_on_an_attribute(read):
    data = read("id,year,sex\na,1,F\nb,2,\nc,1,M\n", animals={"id": list("abc"), "sex": list("FMF")})
    assert data.attributes["sex"].fillna("?").tolist() == ["F", "M", "?"]


def test_ages(read):
    born = {"id": list("abc"), "dob": ["1998-04-20", "1996-11-20", "1997-04-20"]}
    assert read(ISO, census="08-01", animals=born).initial_age.tolist() == [0, 1, 2]
    content = "id,year,age\na,1,0\na,2,1\nb,2,5\nb,1,4\n"
    assert read(content, initial_age="age").initial_age.tolist() == [0, 4]
    assert "--initial-age age" in " ".join(read(content).notes)
    assert read(YEARS, initial_age=1).initial_age.tolist() == [1, 1, 1]


def test_a_table_of_occasions(read, refusal):
    weather = {"Year": [2000, 1997, 1999, 1998], "rain": [3.5, 9, 2, 1]}
    assert read(YEARS, occasions=weather).occasions.to_dict("list") == {"rain": [1, 2, 3.5]}
    assert read(ISO, census="08-01", occasions=weather).occasions["rain"].tolist() == [1, 2, 3.5]
    assert read(YEARS, occasions={"rain": [1, 2, 3.5]}) == read(YEARS, occasions=weather)
    assert "'rain' is missing for occasion 2000" in read(YEARS, occasions=pd.DataFrame(weather)[1:]).summary()
    assert "more than one 'rain' for 1998" in refusal(YEARS, occasions={"year": [1998, 1998], "rain": [1, 2]})
    with pytest.raises(mrr.DataError, match="among the occasions"):
        read(YEARS, occasions={"year": [1, 2, 3], "rain": [1, 2, 3]})
