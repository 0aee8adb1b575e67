import gzip
import sys

import numpy as np
import pandas as pd
import pytest

from spatbin_jax.data import as_frame, read_table
from spatbin_jax.errors import DataWarning, InputError
from tests.data.workbook import write_workbook

CLEAN = "x,y,pos,site\n1234.5,2.25,1,forêt\n3.5,,0,None\n-7.5,4.5,1,open field\n"
EXPECTED = pd.DataFrame(
    {
        "x": [1234.5, 3.5, -7.5],
        "y": [2.25, np.nan, 4.5],
        "pos": [1, 0, 1],
        "site": ["forêt", "None", "open field"],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def assert_clean(table):
    pd.testing.assert_frame_equal(table, EXPECTED, check_dtype=False)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(CLEAN.replace(",", separator) for separator in ("\t", ";", "|", " , ")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n", "\n,,,\n", "\n  \n")),
        *(CLEAN.replace(",,", f",{gap},") for gap in ("NA", "n/a", " NaN ", "#N/A", "-", ".", "missing")),
        *(title + CLEAN for title in ("Frogs\n\n", "Frogs,,,\n", "Frogs, north, 2020\n", "Saved:,2024\n")),
        EUROPEAN,
        "sep=;\n" + EUROPEAN,
        "Frogs, north, 2020, wet\n" + EUROPEAN,
        EUROPEAN.replace("1234", "1.234"),
        EUROPEAN.replace("1234", "1\xa0234"),
        CLEAN.replace("1234.5", '"1,234.5"').replace("-", "−").replace("ê", "e\u0302"),
        '  x  y pos site\n1234.5 2.25 1 forêt\n 3.5 NA 0 None\n-7.5 4.5 1 "open field"\n',
        gzip.compress(CLEAN.encode(), mtime=0),
    ],
)
def test_files_as_people_save_them(read, content):
    assert_clean(read(content))


def test_a_guessed_code_page_is_reported(read):
    with pytest.warns(DataWarning, match="read as cp1252.*`encoding`"):
        assert_clean(read(CLEAN.encode("cp1252")))
    assert_clean(read(CLEAN.encode("cp1252"), encoding="cp1252"))


def test_other_scripts_in_a_legacy_code_page(read):
    place = "Берёзовая роща у старой мельницы на реке"
    with pytest.warns(DataWarning, match="1251"):
        assert read(f"x,место\n1,{place}\n".encode("cp1251"))["место"][0] == place


def test_a_stray_byte_leaves_the_rest_in_utf8(read):
    with pytest.warns(DataWarning, match="read as utf-8"):
        assert read(("x,é\n" + "1,é\n" * 9).encode() + b"2,\xe9\n").columns[1] == "é"


def test_options_settle_what_is_ambiguous(read):
    assert read("x;y\n1.234;2\n", decimal=",").x[0] == 1234
    assert read("x;y\n1.234;2\n", decimal=".").x[0] == 1.234
    assert list(read("a:b\n1:2\n3:4\n", separator=":", header_row=2)) == ["1", "2"]


def test_truth_values_in_any_case(read):
    assert read("x,wet\n1, true \n2,FALSE\n3,tRue\n").wet.tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("1,2\n3,4\n", {}, "Add a header row"),
        ("x;y\n1.234;2\n", {}, "'1.234' could have decimals or grouped thousands"),
        ("x\ty\n1,234\t2\n", {}, "'1,234' could have decimals"),
        ("x,y,z\n1,2,3\n1,2,3,4\n", {}, "Line 3 of table.csv has 4 cells, but the header has 3"),
        ("x,y\n" + "1,2\n" * 400 + "1,2,3\n", {}, "Line 402 "),
        ('x,y\n1,2\n3,"4\n5,6\n', {}, "quote that is never closed"),
        (b"\x89PNG\0\0\1\2\3\4\5\6\7", {}, "not a text table"),
        (b"PAR1 cut short", {}, "cannot be read"),
        (b"PK\x03\x04 cut short", {}, "cannot be read"),
        (b"x,y\n\xff,1\n", {"encoding": "utf-8"}, "not valid utf-8"),
        (CLEAN, {"encoding": "klingon"}, "no encoding called"),
        (CLEAN, {"decimal": ";"}, "`decimal` must be"),
        (CLEAN, {"separator": "::"}, "`separator` must be"),
        (CLEAN, {"header_row": 9}, "`header_row` must be"),
        (CLEAN, {"name": "table.gpkg"}, "not the .gpkg file"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refused_files(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_paths_must_be_local_files(tmp_path):
    for path, message in [
        (tmp_path, "is a folder"),
        (tmp_path / "absent.csv", "There is no file"),
        ((tmp_path / "table.csv").as_uri(), "Only local files"),
    ]:
        with pytest.raises(InputError, match=message):
            read_table(path)


def test_workbooks(tmp_path):
    path = tmp_path / "book.xlsx"
    rows = [["Frogs"], [], list(EXPECTED), *EXPECTED.to_numpy().tolist()]
    rows[4][0] = " 3,5"
    write_workbook(path, {"notes": [["Collected in May"]], "2020": rows})
    assert_clean(read_table(path))
    write_workbook(path, {"north": [["a", "b"], [1, 2]], "south": rows})
    assert_clean(read_table(path, sheet="south"))
    assert_clean(read_table(path, sheet=1))
    with pytest.raises(InputError, match=r"several sheets.*'north', 'south'"):
        read_table(path)
    with pytest.raises(InputError, match="no sheet 'east'"):
        read_table(path, sheet="east")


def test_parquet(tmp_path):
    EXPECTED.to_parquet(tmp_path / "table.parquet")
    assert_clean(as_frame(tmp_path / "table.parquet"))


def test_layers_without_the_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "geopandas", None)
    with pytest.raises(InputError, match=r"spatbin-jax\[geo\]"):
        read("{}", name="points.geojson")


def test_frames_of_other_kinds():
    columns = EXPECTED.to_dict("list")
    assert_clean(as_frame(columns))
    assert_clean(as_frame(EXPECTED.to_records(index=False)))
    assert as_frame({"a": np.ma.array([1.0, 2.0], mask=[0, 1]), "b": 3}).sum().tolist() == [1, 6]
    polars = pytest.importorskip("polars")
    assert_clean(as_frame(polars.DataFrame(columns)))
    assert_clean(as_frame(polars.LazyFrame(columns)))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.zeros((3, 2)), "not ndarray"),
        ({"a": [1, 2], "b": [1]}, "'a' has 2, 'b' has 1"),
        ({"a": np.zeros((3, 2))}, "flat array"),
        ({"a": pd.Series([1, 2]), "b": pd.Series([1, 2], index=[1, 0])}, "different indexes"),
    ],
)
def test_refused_frames(data, message):
    with pytest.raises(InputError, match=message):
        as_frame(data)


def test_long_files(read):
    table = read("x;y\n" + "1,5;2\n" * 300_000 + "-;2\n")
    assert table.x.sum() == 450_000 and table.x.isna().sum() == 1
    lines = "id,x\n" + "".join(f"site{i},1\n" for i in range(200))
    assert read(lines).id.iloc[-1] == "site199"
    assert read(lines + "last ,1\n").id.iloc[-1] == "last"
    assert read(lines + "Null,1\n").id.isna().sum() == 1
