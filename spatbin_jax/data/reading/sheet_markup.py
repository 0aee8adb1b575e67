"""What a worksheet's XML says of the cells that calamine reports as empty."""

import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

# A row and a column, both from 0.
Cell = tuple[int, int]


@dataclass
class Markup:
    errors: dict[Cell, str] = field(default_factory=dict)
    uncalculated: list[Cell] = field(default_factory=list)  # formulas with no stored value
    placeholders: list[Cell] = field(default_factory=list)  # formulas stored as 0 by a program that calculates none
    merged: list[tuple[Cell, Cell]] = field(default_factory=list)  # OpenDocument only: calamine gives Excel's


def read_markup(file: Path, sheet: str) -> Markup:
    """The markup of an .xlsx or .ods sheet. The binary formats, .xls and .xlsb, give none."""
    with file.open("rb") as stream:
        if stream.read(2) != b"PK":
            return Markup()
    with zipfile.ZipFile(file) as book:
        parts = {name.lower().replace("\\", "/"): name for name in book.namelist()}
        if "content.xml" in parts:
            return _open_document(book.read(parts["content.xml"]), sheet)
        if "xl/workbook.xml" not in parts:
            return Markup()
        index = ElementTree.fromstring(book.read(parts["xl/workbook.xml"]))
        links = ElementTree.fromstring(book.read(parts["xl/_rels/workbook.xml.rels"]))
        link = next(_attributes(one)["id"] for one in index.iterfind(".//{*}sheet") if one.get("name") == sheet)
        target = next(one.attrib["Target"] for one in links if one.get("Id") == link)
        part = "xl/" + target.lower().removeprefix("/").removeprefix("xl/")
        stale = any(one.get("fullCalcOnLoad") in ("1", "true") for one in index.iterfind("{*}calcPr"))
        return _excel(book.read(parts[part]), stale)


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _attributes(element: Element) -> dict[str, str]:
    return {_local(name): value for name, value in element.attrib.items()}


def _excel(xml: bytes, awaits_calculation: bool) -> Markup:
    markup, formulas = Markup(), defaultdict(list)
    # Most sheets have neither errors nor formulas, and searching is far quicker than parsing.
    if not re.search(rb"""t=["']e["']""", xml) and not re.search(rb"<(\w+:)?f[ />]", xml):
        return markup
    for place, cell in _excel_cells(xml):
        value = cell.findtext("{*}v")
        if cell.get("t") == "e":
            markup.errors[place] = value or "an error"
        elif cell.find("{*}f") is not None:
            formulas[value].append(place)
            # A formula may truly give empty text.
            if not value and cell.find("{*}is") is None and (value is None or cell.get("t") != "str"):
                markup.uncalculated.append(place)
    if awaits_calculation and set(formulas) == {"0"}:
        markup.placeholders = formulas["0"]
    return markup


def _excel_cells(xml: bytes) -> Iterator[tuple[Cell, Element]]:
    """A row or a cell that does not give its address follows the one before."""
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if _local(element.tag) == "row":
            row, column = int(element.get("r", row + 2)) - 1, -1
            for cell in element:
                letters = cell.get("r", "").rstrip("0123456789").upper()
                number = sum((ord(letter) - 64) * 26**power for power, letter in enumerate(reversed(letters)))
                column = number - 1 if letters else column + 1
                yield (row, column), cell
            element.clear()


def _open_document(xml: bytes, sheet: str) -> Markup:
    markup = Markup()
    if not re.search(rb":formula=|-spanned=", xml):
        return markup
    table = next(
        one for one in ElementTree.fromstring(xml).iterfind(".//{*}table") if _attributes(one)["name"] == sheet
    )
    row = 0
    for line in table.iterfind(".//{*}table-row"):
        column, height = 0, int(_attributes(line).get("number-rows-repeated", 1))
        for cell in line:
            found = _attributes(cell)
            down, across = (int(found.get(f"number-{side}-spanned", 1)) for side in ("rows", "columns"))
            if down * across > 1:
                markup.merged.append(((row, column), (row + down - 1, column + across - 1)))
            if any(_local(name) == "value-type" and value == "error" for name, value in cell.attrib.items()):
                markup.errors[row, column] = "".join(cell.itertext()).strip() or "an error"
            elif "formula" in found and "value-type" not in found and len(cell) == 0:
                markup.uncalculated.append((row, column))
            column += int(found.get("number-columns-repeated", 1))
        row += height
    return markup
