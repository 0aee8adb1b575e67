"""The least that a reader takes for an .xlsx file, which spares the tests a library to write one."""

import datetime
import zipfile

RELATIONS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
DATE_STYLE = '<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="14"/></cellXfs></styleSheet>'


def cell(value):
    """Text that starts with <c is taken as the cell's own XML."""
    if isinstance(value, str):
        return value if value.startswith("<c") else f'<c t="inlineStr"><is><t>{value}</t></is></c>'
    if isinstance(value, datetime.date):
        return f'<c s="1"><v>{(value - datetime.date(1899, 12, 30)).days}</v></c>'
    return "<c/>" if value is None or value != value else f"<c><v>{value}</v></c>"


def write_workbook(path, sheets, merged=(), states=None, settings=""):
    names = links = ""
    ranges = "".join(f'<mergeCell ref="{cells}"/>' for cells in merged)
    with zipfile.ZipFile(path, "w") as book:
        for i, (name, rows) in enumerate(sheets.items(), start=1):
            names += f'<sheet name="{name}" sheetId="{i}" state="{(states or {}).get(name, "visible")}" r:id="r{i}"/>'
            links += f'<Relationship Id="r{i}" Type="{RELATIONS}/worksheet" Target="worksheets/{i}.xml"/>'
            cells = "".join(f"<row>{''.join(map(cell, row))}</row>" for row in rows)
            sheet = f"<worksheet><sheetData>{cells}</sheetData><mergeCells>{ranges}</mergeCells></worksheet>"
            book.writestr(f"xl/worksheets/{i}.xml", sheet)
        index = f'<workbook xmlns:r="{RELATIONS}"><sheets>{names}</sheets>{settings}</workbook>'
        book.writestr("xl/workbook.xml", index)
        book.writestr("xl/styles.xml", DATE_STYLE)
        book.writestr("xl/_rels/workbook.xml.rels", f"<Relationships>{links}</Relationships>")
        main = f'<Relationship Id="r" Type="{RELATIONS}/officeDocument" Target="xl/workbook.xml"/>'
        book.writestr("_rels/.rels", f"<Relationships>{main}</Relationships>")
    return path
