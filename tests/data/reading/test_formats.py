"""Archives, the files of statistics packages, and the option `missing` in every format."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest

from spatbin_jax.data import prepare, read_table
from spatbin_jax.errors import DataWarning, InputError
from tests.data.workbook import write_workbook

CSV = b"x,pres\n1.5,0\n2.5,1\n"
RDS = b"X\n\0\0\0\3\0\4\3\1\0\3\5\0\0\0\0\5UTF-8"


def zipped(files):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def stata(table, **options):
    stream = io.BytesIO()
    table.to_stata(stream, write_index=False, **options)
    return stream.getvalue()


def test_a_packed_table(read):
    survey = stata(pd.DataFrame({"x": [1.5, 2.5]}))
    for content in (
        zipped({"data/sites.csv": CSV, "__MACOSX/data/._sites.csv": b"\0", "notes.txt": "Collected in May"}),
        zipped({"sites.txt": CSV, "README.txt": "Collected in May"}),
        zipped({"../../sites.csv": CSV}),
        zipped({"KEHR.DTA": survey, "KEHR.DO": "use KEHR"}),
        gzip.compress(survey),
        bz2.compress(CSV),
        lzma.compress(CSV),
    ):
        assert read(content, "packed").x.tolist() == [1.5, 2.5]


def test_sheet_chooses_in_an_archive(read, tmp_path):
    two = zipped({"north.csv": "a,b\n1,2\n", "south.csv": CSV})
    assert list(read(two, sheet="south.csv")) == list(read(two, sheet=1)) == ["x", "pres"]
    with pytest.raises(InputError, match=r"several tables.*'north.csv', 'south.csv'"):
        read(two)
    book = write_workbook(tmp_path / "book.xlsx", {"n": [["a", "b"], [1, 2]], "s": [["c", "d"], [1, 2]]}).read_bytes()
    assert list(read(zipped({"book.xlsx": book}), sheet="s")) == ["c", "d"]
    with pytest.raises(InputError, match=r"Unzip table\.csv first"):
        read(zipped({"book.xlsx": book, "south.csv": CSV}), sheet="book.xlsx")
    with pytest.raises(InputError, match=r"no table.*'map.png'"):
        read(zipped({"map.png": b""}))


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata_with_a_survey_programmes_labels(read, version):
    table = pd.DataFrame({"pos": [0, 1, 1, 0], "water": [21, 11, 12, 99], "age": [3, 98, 40, 7]})
    labels = {
        "pos": {0: "not infected", 1: "infected"},
        "water": {11: "piped", 12: "piped", 21: "a well", 31: "river", 99: "refused"},
        "age": {98: "not known"},
    }
    content = stata(table, value_labels=labels, version=version)
    with pytest.warns(DataWarning, match="age: 98 is not known.*`missing`"):
        found = read(content, "survey.dta")
    assert found.pos.tolist() == [0, 1, 1, 0] and found.age.tolist() == [3, 98, 40, 7]
    assert found.water.tolist() == ["a well", "piped", "piped", "refused"]
    assert found.water.cat.categories.tolist() == ["piped", "a well", "refused"]
    for missing in ([98, 99], ["not known", "refused"]):
        found = read(content, "survey.dta", missing=missing)
        assert found.age.mean() == 50 / 3 and found.water.isna().tolist() == [False, False, False, True]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"$FL2@(#) IBM SPSS STATISTICS\2\0\0\0", r"SPSS file.*haven::read_sav\('survey'\)"),
        (b"0" * 466 + b"SPSSPORTA8/", "SPSS portable file.*read_por"),
        (gzip.compress(RDS), r"RDS file.*write.csv\(readRDS\('survey'\)"),
        (lzma.compress(RDS), "RDS file"),
        (bz2.compress(b"RDX3\n" + RDS), r"R workspace.*load\("),
        (b"\0" * 12 + b"\xc2\xea\x81\x60", "SAS file.*read_sas"),
    ],
    ids=["sav", "por", "rds", "xz", "rdata", "sas"],
)
def test_other_packages_files_come_with_a_way_to_convert_them(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, "survey")


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "dta"])
def test_missing_says_what_is_missing(tmp_path, suffix):
    table = pd.DataFrame(
        {"country": ["ZA", "NA", "xx", ""], "rain": [1.5, -9999.0, 2.5, np.nan], "n": [1, 2, -9999, 4]}
    )
    path = tmp_path / f"sites.{suffix}"
    {
        "csv": lambda: table.to_csv(path, index=False),
        "xlsx": lambda: write_workbook(path, {"sites": [list(table), *table.to_numpy().tolist()]}),
        "parquet": lambda: table.to_parquet(path),
        "dta": lambda: table.to_stata(path),
    }[suffix]()
    found = read_table(path, missing=["xx", -9999])
    assert found.country.cat.categories.tolist() == ["NA", "ZA"] and found.country.cat.codes.tolist() == [1, 0, -1, -1]
    assert found.rain.mean() == 2 and found.n.sum() == 7


def test_missing_among_numbers(read):
    assert read("x,y\n1,NA\n2,3\n", missing=[]).y.fillna(0).tolist() == [0, 3]
    assert read("x;y\n1,5;-99,90\n2,5;-99.9\n3;4,5\n", missing=-99.9).y.mean() == 4.5
    assert read("x,y\n1,-3.4028234663852886e+38\n2,3\n", missing="-3.4028235e38").y.mean() == 3
    assert read("x,y\n1,not taken\n2,3\n", missing="not taken").y.mean() == 3
    assert read("x,country\n1,NA\n", missing=[]).country.tolist() == ["NA"]
    with pytest.raises(InputError, match="`missing` must be"):
        read(CSV, missing={"x": 9})


def test_namibia_reaches_the_design_and_later_predictions(read):
    table = read("x,y,country\n1,2,AO\n2,5,NA\n3,1,NA\n4,4,AO\n", missing=[])
    design, rows = prepare("~ country", table, coords="x,y", check=False)
    assert design.terms[1] == "country[T.NA]" and rows.X[:, 1].tolist() == [0, 1, 1, 0]
    assert design.rows(read("x,y,country\n1,2,NA\n", missing=[])).X.tolist() == [[1, 1]]


def test_any_word_left_out_of_missing_is_a_level(read):
    table = read("x,y,sprayed\n1,2,yes\n2,5,N/A\n3,1,no\n4,4,?\n", missing=[])
    design, rows = prepare("~ 0 + sprayed", table, coords="x,y", check=False)
    assert len(design.terms) == 4 and rows.X.sum(axis=0).tolist() == [1, 1, 1, 1]
