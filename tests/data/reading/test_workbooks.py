import datetime
import zipfile

import pandas as pd
import pytest

from spatbin_jax.data import prepare, read_table
from spatbin_jax.errors import DataWarning
from tests.data.workbook import write_workbook

TABLE = [["x", "pres"], [1, 0], [2, 1]]


@pytest.fixture
def book(tmp_path):
    return lambda rows, **options: write_workbook(tmp_path / "book.xlsx", {"sites": rows}, **options)


def test_a_cell_merged_down_fills_its_rows(book):
    rows = [["Frogs"], ["village", "x", "pres"]]
    rows += [[{0: "Ndemban", 6: "Sutukoba"}.get(i), {0: 1.5, 6: 2.5}.get(i), i % 2] for i in range(12)]
    table = read_table(book(rows, merged=["A1:C1", "A3:A8", "A9:A14", "B3:B8", "B9:B13"]))
    assert table.village.tolist() == ["Ndemban"] * 6 + ["Sutukoba"] * 6
    assert table.x.fillna(0).tolist() == [1.5] * 6 + [2.5] * 5 + [0]


def test_a_name_merged_down_to_the_header_names_its_column(book):
    rows = [["pres", "Position", None], [None, "x", "y"], [1, 2, 3]]
    assert list(read_table(book(rows, merged=["A1:A2", "B1:C1"]))) == ["pres", "x", "y"]


def test_a_cell_merged_across_is_reported(book):
    with pytest.warns(DataWarning, match="merged across columns, in column 'x' at 'A4'"):
        assert read_table(book([*TABLE, [3, None]], merged=["A4:B4"])).pres.isna().sum() == 1


def test_hidden_sheets_are_no_rivals(tmp_path):
    path, sheets = tmp_path / "book.xlsx", {"lists": [["a", "b"], [1, 2]], "sites": TABLE}
    assert list(read_table(write_workbook(path, sheets, states={"lists": "veryHidden"}))) == ["x", "pres"]
    assert list(read_table(path, sheet=0)) == ["a", "b"]
    with pytest.warns(DataWarning, match="hidden sheets, 'lists'"):
        assert list(read_table(write_workbook(path, sheets, states={"lists": "hidden"}))) == ["x", "pres"]


def test_error_cells_are_named(book):
    path = book([*TABLE, ['<c r="A4" t="e"><f>1/0</f><v>#DIV/0!</v></c>', 1]])
    with pytest.warns(DataWarning, match=r"error cells \('#DIV/0!'\), in column 'x' at 'A4'"):
        assert read_table(path).x.isna().tolist() == [False, False, True]
    assert read_table(path, missing="#DIV/0!").x.isna().sum() == 1


@pytest.mark.parametrize("formula", ["<c><f>A2*2</f></c>", "<c><f>A2*2</f><v/></c>"])
def test_formulas_with_no_stored_value_are_named(book, formula):
    with pytest.warns(DataWarning, match="no stored value, in column 'pres' at 'B4'.*recalculate"):
        assert read_table(book([*TABLE, [3, formula]])).pres.isna().sum() == 1


def test_formulas_stored_as_zero_until_they_are_calculated(book):
    rows = [*TABLE, [3, "<c><f>A2*2</f><v>0</v></c>"]]
    with pytest.warns(DataWarning, match="never to have been calculated"):
        read_table(book(rows, settings='<calcPr fullCalcOnLoad="1"/>'))
    rows.append([4, '<c t="str"><f>""</f><v></v></c>'])
    assert read_table(book(rows)).pres.fillna(9).tolist() == [0, 1, 0, 9]


def test_open_document_has_merged_cells_and_errors_too(tmp_path):
    def row(*cells):
        return f"<table:table-row>{''.join(cells)}</table:table-row>"

    def text(value, more=""):
        return f'<table:table-cell office:value-type="string" {more}><text:p>{value}</text:p></table:table-cell>'

    error = text("#REF!", 'table:formula="of:=#REF!" calcext:value-type="error"')
    rows = row(text("village"), text("x")) + row(text("Ndemban", 'table:number-rows-spanned="2"'), text("1"))
    rows += row("<table:covered-table-cell/>", error)
    spaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text", "calcext"))
    with zipfile.ZipFile(tmp_path / "book.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        sheet = f'<table:table table:name="sites">{rows}</table:table>'
        book.writestr("content.xml", f"<office:document-content {spaces}>{sheet}</office:document-content>")
    with pytest.warns(DataWarning, match=r"'#REF!'\), in column 'x' at 'B3'"):
        table = read_table(tmp_path / "book.ods")
    assert table.village.tolist() == ["Ndemban"] * 2 and table.x.fillna(0).tolist() == [1, 0]


def test_dates_are_dates_in_every_format_that_stores_them(book, tmp_path):
    days = [datetime.date(2020, 1, 2), None, datetime.date(2021, 3, 4)]
    table = pd.DataFrame({"x": [1, 2, 3], "day": days})
    table.to_parquet(tmp_path / "sites.parquet")
    table.assign(day=pd.to_datetime(days)).to_stata(tmp_path / "sites.dta", convert_dates={"day": "td"})
    workbook = book([["x", "day"], [1, days[0]], [2, "NA"], [3, days[2]]])
    for path in (workbook, tmp_path / "sites.parquet", tmp_path / "sites.dta"):
        for used in (None, ["x"]):
            found = read_table(path, used=used).day
            assert found.dtype.kind == "M" and found.dt.day.fillna(0).tolist() == [2, 0, 4]


def test_days_are_the_same_levels_in_a_workbook_and_in_text(book):
    rows = [["x", "y", "day"], *([i, i * i, datetime.date(2020, 1, 1 + i % 2)] for i in range(4))]
    design, _ = prepare("~ C(day)", book(rows), coords="x,y", check=False)
    assert design.terms[1] == "C(day)[T.2020-01-02]"
    assert design.rows({"x": [1], "y": [1], "day": ["2020-01-02"]}).X.tolist() == [[1, 1]]
