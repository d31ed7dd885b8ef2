"""The same records, saved in different ways, give the same histories."""

import gzip
import io
import sys

import numpy as np
import pandas as pd
import pytest

import mrr_jax as mrr

CLEAN = """id,year,status,mass,site
A1,2001,alive,10.5,Île Nord
A1,2002,alive,,Île Nord
A1,2003,dead,,Île Nord
B2,2001,alive,9.25,South
B2,2003,removed,12,South
C3,2002,alive,11,South
"""
HEADER, BODY = CLEAN.split("\n", 1)
EXPECTED = mrr.Histories(
    [[1, 1, 2], [1, 0, 1], [0, 1, 0]],
    covariates={"mass": [[10.5, np.nan, np.nan], [9.25, np.nan, 12], [np.nan, 11, np.nan]]},
    attributes={"site": ["Île Nord", "South", "South"]},
    counts=[1, -1, 1],
    ids=["A1", "B2", "C3"],
    times=[2001, 2002, 2003],
)


def frame():
    return pd.read_csv(io.StringIO(CLEAN))


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "latin-1": CLEAN.encode("latin-1"),
    "one latin-1 row": CLEAN.encode().replace("Î".encode(), b"\xce", 1),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "decomposed accent": CLEAN.replace("Î", "I\u0302", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "bare cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Flock records, 2001 to 2003\n\n" + CLEAN,
    "padded title": "Flock records,,,,\nYear,2003,,,\n,,,,\n" + CLEAN,
    "padded cells": CLEAN.replace(",", " , "),
    "capitals": CLEAN.replace("id,year,status", "Ring No.,YEAR,Fate").replace("alive", "Alive"),
    "typed labels": CLEAN.replace("12,South", "12,south").replace("2001", "2001.0"),
    "empty rows and columns": CLEAN.replace("\n", ",,\n\n") + ",,,,\n",
    "header repeated": CLEAN.replace("B2,2001", HEADER + "\nB2,2001"),
    "row numbers": frame().to_csv(),
    "write.table": frame().to_csv(sep=" ", index_label=False, na_rep="NA"),
    "quoted notes": frame().assign(notes='thin, "wet"\nreleased').to_csv(index=False),
    "column twice": frame().iloc[:, [0, 1, 2, 3, 3, 4]].to_csv(index=False),
    "column order": frame().iloc[:, ::-1].to_csv(index=False),
    **{f"missing as {word}": frame().to_csv(index=False, na_rep=word) for word in ("NA", "-", ".", "n/a", "NaN")},
}


@pytest.mark.parametrize("how", SAVED)
def test_text_files(read, how):
    assert read(SAVED[how]) == EXPECTED


def test_decisions_are_listed(read):
    assert "Flock records" in read(SAVED["title"]).summary()
    assert "decimal commas" in read(SAVED["semicolons and decimal commas"]).summary()
    assert "Western European" in read(SAVED["latin-1"]).summary()


def test_compressed_and_open_files(read):
    assert read(gzip.compress(CLEAN.encode()), "data.csv.gz") == mrr.read(io.StringIO(CLEAN)) == EXPECTED


def test_another_script_needs_its_encoding(read, refusal):
    content = CLEAN.replace("Île Nord", "Север").encode("cp1251")
    assert "--encoding" in refusal(content)
    assert read(content, encoding="cp1251").attributes["site"][0] == "Север"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no data"),
        (HEADER, "no rows"),
        (b"\x89PNG\0\0\1" * 3 + b"a" * 99, "not text"),
        (b"PK\x03\x04broken", "workbook"),
        (CLEAN.replace("site", "mass"), "Two different columns are headed 'mass'"),
        (CLEAN.replace("9.25", "9,25"), "Column 6 has values but no header"),
        (CLEAN + BODY * 40 + "D4,2001,alive,9,5,South\n", "Row 248 has 6 fields"),
        (CLEAN.replace("9.25", '"9.25'), "row 5 is never closed"),
        (CLEAN.replace(",South", ',"South', 2), "stray quotation mark"),
        ("a,b\n5,6\n", "--id COLUMN"),
    ],
)
def test_damaged_files(refusal, content, message):
    assert message in refusal(content)


def test_missing_file_and_wrong_type(tmp_path):
    with pytest.raises(mrr.DataError, match="Cannot open"):
        mrr.read(tmp_path / "absent.csv")
    with pytest.raises(mrr.DataError, match="path or a DataFrame"):
        mrr.read(7)


def test_pandas_frames():
    table = frame()
    variants = (
        table,
        table.set_index("id"),
        table.convert_dtypes(),
        table.astype(str),
        table.to_dict("list"),
    )
    for variant in (*variants, table.astype(dict.fromkeys(["id", "year", "status", "site"], "category"))):
        assert mrr.read(variant) == EXPECTED
    pd.testing.assert_frame_equal(table, frame())


def test_categories_keep_their_order():
    table = frame().astype({"site": pd.CategoricalDtype(["Île Nord", "South"])})
    assert mrr.read(table).attributes["site"].cat.categories.tolist() == ["Île Nord", "South"]


def test_polars_frames():
    polars = pytest.importorskip("polars")
    table = polars.read_csv(CLEAN.encode())
    assert mrr.read(table) == mrr.read(table.lazy().cast({"site": polars.Categorical})) == EXPECTED


def test_workbooks(tmp_path):
    path = tmp_path / "flock.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Read me": ["Simulated"]}).to_excel(book, sheet_name="About", index=False)
        frame().drop(columns="site").to_excel(book, sheet_name="Captures", index=False, startrow=2, startcol=1)
        frame()[["id", "site"]].drop_duplicates().to_excel(book, sheet_name="Sheep", index=False)
    assert mrr.read(path, animals="Sheep") == EXPECTED
    assert mrr.read(path, sheet="Captures").attributes.empty
    with pytest.raises(mrr.DataError, match="--sheet Captures"):
        mrr.read(path)
    with pytest.raises(mrr.DataError, match="no column 'site'"):
        mrr.read(path, sheet="Captures", attributes=["site"])


def test_workbook_dates_and_row_numbers(tmp_path):
    dates = pd.to_datetime(["2001-08-02", "2002-07-30", "2003-02-01", "2001-08-01", "2003-08-03", "2002-08-01"])
    table = frame().drop(columns="year").assign(date=dates)
    table.to_excel(tmp_path / "a.xlsx", index=False)
    assert mrr.read(tmp_path / "a.xlsx", census="08-01") == mrr.read(table, census="08-01") == EXPECTED
    table.replace("dead", "gone").to_excel(tmp_path / "a.xlsx", index=False, startrow=3)
    with pytest.raises(mrr.DataError, match=r"'gone' in 'status', row 7\b"):
        mrr.read(tmp_path / "a.xlsx", census="08-01")


def test_a_workbooks_error_cell_is_not_a_missed_capture(tmp_path):
    table = pd.DataFrame({"id": ["A", "B"], "2001": [1, 1], "2002": ["#REF!", 1], "2003": [1, 0]})
    table.to_excel(tmp_path / "a.xlsx", index=False)
    with pytest.raises(mrr.DataError, match="#REF!"):
        mrr.read(tmp_path / "a.xlsx")
    frame().to_excel(tmp_path / "a.xlsx", index=False, na_rep="#N/A")
    assert mrr.read(tmp_path / "a.xlsx") == EXPECTED


def test_r_files(tmp_path):
    rdata = pytest.importorskip("rdata")
    table = frame().astype({"id": object, "status": "category", "site": object})
    rdata.write_rds(tmp_path / "a.rds", table)
    rdata.write_rda(tmp_path / "a.rda", {"flock": table, "codes": EXPECTED.codes.astype(float)})
    assert mrr.read(tmp_path / "a.rds") == mrr.read(tmp_path / "a.rda", sheet="flock") == EXPECTED
    np.testing.assert_array_equal(mrr.read(tmp_path / "a.rda", sheet="codes").codes, EXPECTED.codes)
    with pytest.raises(mrr.DataError, match="--sheet flock"):
        mrr.read(tmp_path / "a.rda")


def test_a_missing_extra_is_named(refusal, monkeypatch):
    assert "cannot be read as R data" in refusal(b"not R", "a.rds")
    monkeypatch.setitem(sys.modules, "rdata", None)
    assert 'pip install "rdata>=' in refusal(b"", "a.rds")
