"""A graph as a table: of pairs, of each area's neighbours, or a matrix. The data's labels help to tell which."""

import re
from collections import Counter
from itertools import pairwise

import numpy as np
import pandas as pd

from spatbin_jax.data.checks.graphs import TOTALS
from spatbin_jax.data.design import adjacency
from spatbin_jax.data.design.neighbours import Neighbours, of_pairs, refuse_if_dense
from spatbin_jax.data.messages import listing
from spatbin_jax.data.reading.cells import GAPS, label, looks_numeric
from spatbin_jax.errors import DataWarning, InputError, Message, warn

_ENDS = ("from", "to", "focal", "neighbor", "neighbour")
_LISTS = ("neighbors", "neighbours")
_WEIGHTS = ("weight", "weights", "value", "w", "adjacent", "")
_ROW_NUMBERS = ("", "index")
_MARKS = (",", ";", "|", "/", "\n", None)
_SAMPLE_ROWS = 300
# Programs write 7 as 7.0 in a column that has a gap, and 100000 as 1e+05.
_WHOLE_AS_FLOAT = re.compile(r"-?(\d{1,15}\.0+|\d(\.\d+)?[eE]\+\d\d?)")
# What Python, R and databases put around a list.
_BRACKETS = re.compile(r"^(?:c?\(|\[|\{)(.*)[)\]}]$")


def of_frame(frame: pd.DataFrame, used: list[str]) -> Neighbours:
    _refuse_if_dense(frame)
    if frame.shape[1] == 1 or (frame.shape[1] > 2 and _index_holds_labels(frame)):
        frame = frame.reset_index(allow_duplicates=True)
    frame = frame.reset_index(drop=True)
    if frame.empty:
        raise InputError(Message("`graph` is an empty table. Give it a row for each pair of neighbours."))
    for name, cell in frame.iloc[0].items():
        if pd.api.types.is_list_like(cell):
            frame = frame.explode(name)
    header = np.array([re.sub(r"^Unnamed: \d+$", "", label(name)) for name in frame.columns], object)
    body = np.column_stack([_as_text(column, used) for _, column in frame.items()])
    header, body = _without_totals(header, body, used)
    if (matrix := adjacency.of_cells(np.vstack([header, body]), used)) is not None:
        return matrix
    if frame.columns.dtype.kind in "iu":
        return _of_rows(np.full(len(header), "", object), body, used)
    if not _is_usual_header(header) and set(header[:2]) <= {*used, *body[:_SAMPLE_ROWS].ravel()} - {""}:
        message = "The columns of `graph` are named after areas, {}, so the names were taken for its first row."
        warn(Message(message, listing(header)), DataWarning)
        return _of_rows(np.full(len(header), "", object), np.vstack([header, body]), used)
    if frame.columns.inferred_type == "string":
        _warn_if_header_is_pair(header, body, used)
    return _of_rows(header, body, used)


def _warn_if_header_is_pair(header: np.ndarray, body: np.ndarray, used: list[str]) -> None:
    if len(header) not in (2, 3) or "" in header[:2]:
        return
    are_areas = [name in used or (body[:, :2] == name).any() for name in header[:2]]
    if all(are_areas) or (any(are_areas) and not _is_usual_header(header)):
        message = (
            "In `graph`, {} were taken for the columns' names, though they may be a pair of areas. To be sure, "
            "head the columns from and to."
        )
        warn(Message(message, listing(header[:2])), DataWarning)


def _warn_if_pair_is_header(body: np.ndarray, used: list[str]) -> None:
    """Columns may be called 0 and 1, or A and B. A weight, a list or the same pair reversed shows that they are not."""
    first, ends = body[0], body[:, :2]
    could_be_names = len(first) == 2 or list(first) == ["0", "1", "2"]
    if not could_be_names or "" in first or (ends[1:] == first[1::-1]).all(axis=1).any():
        return
    if all(len(_one_pair_a_row(one, used)) == len(body) for one in (ends, ends[:, ::-1])):
        message = (
            "`graph` seems to have no header, so its first row, {}, was taken for a pair of neighbours. To be sure, "
            "head the columns from and to."
        )
        warn(Message(message, listing(first[:2])), DataWarning)


def _refuse_if_dense(table: pd.DataFrame) -> None:
    """With no column of weights, every two rows make a pair at least, so the cells need not be tidied first."""
    if table.shape[1] == 2 and not table[:1].map(pd.api.types.is_list_like).any(axis=None):
        refuse_if_dense(len(table) // 2, max(cells.nunique() for _, cells in table.items()))


def _index_holds_labels(frame: pd.DataFrame) -> bool:
    index = frame.index
    is_square = len(frame) == frame.shape[1] and not index.equals(pd.RangeIndex(len(frame)))
    return is_square or index.name is not None or index.dtype.kind not in "iu"


def of_cells(cells: np.ndarray, used: list[str]) -> Neighbours:
    """From a file's cells, which may start with a title, a header, both or neither."""
    _refuse_if_dense(pd.DataFrame(cells, dtype=object, copy=False))
    cells = _as_text(pd.Series(cells.ravel(), dtype=object), used).reshape(cells.shape)
    filled = cells != ""
    cells = cells[filled.any(axis=1)][:, filled.any(axis=0)]
    start = _first_row_of_areas(cells, used)
    for top in dict.fromkeys([max(start - 1, 0), start]):
        first, rest = _without_totals(_over_row_names(cells[top], cells[top + 1 :]), cells[top + 1 :], used)
        if (matrix := adjacency.of_cells(np.vstack([first, rest]), used)) is not None:
            return matrix
    header = _over_row_names(cells[start - 1], cells[start:]) if start else np.full(cells.shape[1], "", object)
    header, body = _without_totals(header, cells[start:], used)
    # Files that were joined repeat their header.
    if not set(header) <= set(used):
        body = body[(body != header).any(axis=1)]
    neighbours = _of_rows(header, body, used)
    _warn_if_header_is_pair(header, body, used)
    if (header != "").sum() < 2:
        _warn_if_pair_is_header(body, used)
    return neighbours


def _as_text(cells: pd.Series, used: list[str]) -> np.ndarray:
    """Tidy labels, with "" for a gap."""
    codes, values = pd.factorize(cells)
    texts = list(map(label, values if cells.dtype == np.float32 else values.tolist()))
    if not any("." in one or "+" in one for one in used):
        texts = [label(float(text)) if _WHOLE_AS_FLOAT.fullmatch(text) else text for text in texts]
    gaps = GAPS.difference(one.lower() for one in used)
    return np.array(["" if text.lower() in gaps else text for text in texts] + [""], object)[codes]


def _first_row_of_areas(cells: np.ndarray, used: list[str]) -> int:
    """An area is in the data or in more than one row, and a column's name is in neither."""
    rows = cells[:_SAMPLE_ROWS]
    counts = Counter(cell for row in set(map(tuple, rows)) for cell in set(row))
    repeated = [cell for cell, count in counts.items() if count > 1]
    known = {*used, *repeated, *cells[_SAMPLE_ROWS:, :2].ravel()} - {""}
    in_any_case = set(map(str.casefold, known))
    anywhere = known.union(counts)
    for place, (row, below) in enumerate(pairwise([*rows, *rows[-1:]])):
        # pandas heads unnamed columns with their positions.
        positions = list(map(str, range(len(row))))
        is_numbering = list(row) == ["", *positions[:-1]] or (list(row) == positions and "0" not in known)
        is_later_pair = place > 0 and set(row) <= set(used)
        if (is_numbering and place == 0) or (_is_usual_header(row) and not is_later_pair):
            continue
        only_areas = all(looks_numeric(cell) or cell.casefold() in in_any_case for cell in row)
        lists = (_parts(cell, mark) for cell in row for mark in _MARKS)
        has_list = any(len(parts) > 1 and anywhere.issuperset(parts) for parts in lists)
        if only_areas or has_list or row[0] in known or not (known.isdisjoint(row) or known.isdisjoint(below)):
            return place
    message = "No row at the top of `graph` names an area of the data, such as {}. Check the file and its labels."
    raise InputError(Message(message, listing(used, 3)))


def _is_usual_header(row: np.ndarray) -> bool:
    """These words may be areas too, as TO is Turin."""
    names = tuple(map(str.casefold, row))
    return sum(name in _ENDS for name in names) > 1 or names[:2] in (("i", "j"), ("u", "v"), ("x", "y"))


def _over_row_names(header: np.ndarray, body: np.ndarray) -> np.ndarray:
    """R's write.table gives the column of row names no cell in the header."""
    is_short = len(header) > 2 and header[-1] == "" and (header[:-1] != "").all()
    has_row_names = is_short and (body[:, -1] != "").mean() > 0.9 and pd.Index(body[:, 0]).is_unique
    return np.roll(header, 1) if has_row_names else header


def _without_totals(header: np.ndarray, body: np.ndarray, used: list[str]) -> tuple[np.ndarray, np.ndarray]:
    totals = sorted({text for text in pd.unique(body[:, 0]) if text.casefold() in TOTALS}.difference(used))
    # A real area of that name would be another's neighbour.
    totals = [text for text in totals if not (body[:, 1:] == text).any()]
    if not totals:
        return header, body
    warn(Message("`graph` has a row called {}, which was taken for a sum and left out.", listing(totals)), DataWarning)
    columns = ~np.isin(header, totals)
    return header[columns], body[~np.isin(body[:, 0], totals)][:, columns]


def _of_rows(header: np.ndarray, body: np.ndarray, used: list[str]) -> Neighbours:
    names = [name.casefold() for name in header]
    ends = [place for place, name in enumerate(names) if name in _ENDS]
    lists = [place for place, name in enumerate(names) if name in _LISTS]
    if len(ends) != 2 and len(names) > 2 and (wide := _one_neighbour_a_cell(body)) is not None:
        return of_pairs(wide, None, used)
    if len(ends) != 2:
        has_row_numbers = len(names) > 2 and names[0] in _ROW_NUMBERS and _counts_up(body[:, 0])
        ends = [1, 2] if has_row_numbers and (any(names) or len(names) > 3) else [0, 1]
        if lists and lists[0] > 0:
            matches = [len(set(used).intersection(body[:, place])) for place in range(lists[0])]
            return of_pairs(_one_pair_a_row(body[:, [int(np.argmax(matches)), lists[0]]], used), None, used)
        rest = body[:, ends[1] + 1 :]
        if len(names) < 2 or rest.shape[1] > 1 or adjacency.as_weights(rest, empty=np.nan) is None:
            message = (
                "A table for `graph` needs two columns of areas and perhaps one of weights, or two called from and "
                "to, or one called neighbours after the areas, or to be a square matrix of numbers. "
                "This has {:,} rows and {:,} columns, and starts with {}."
            )
            raise InputError(Message(message, *body.shape, listing(header if any(names) else body[0])))
    pairs = _one_pair_a_row(body[:, ends], used)
    if len(pairs) == len(body) and len(lists_first := _one_pair_a_row(body[:, ends[::-1]], used)) > len(body):
        pairs = lists_first
    first = int(names[0] in _ROW_NUMBERS)
    others = {header[place]: body[:, place] for place in range(first, len(names)) if place not in ends}
    return of_pairs(pairs, _weights(others, pairs) if len(pairs) == len(body) else None, used)


def _counts_up(column: np.ndarray) -> bool:
    return pd.Index(column).is_unique and all(map(str.isdecimal, column))


def _one_neighbour_a_cell(body: np.ndarray) -> np.ndarray | None:
    """The pairs, if each area has one row and its neighbours follow, perhaps after their count."""
    areas, others = body[:, 0], body[:, 1:]
    if not pd.Index(areas).is_unique:
        return None
    if (others[:, 0] == (others[:, 1:] != "").sum(axis=1).astype(str)).all():
        others = others[:, 1:]
    rows, columns = np.nonzero((others != "") | (np.arange(others.shape[1]) == 0))
    refuse_if_dense(len(rows) // 2, len(areas))
    pairs = np.column_stack([areas[rows], others[rows, columns]])
    # Row numbers or weights could pass for numbered areas, but would not list their pairs both ways.
    listed = set(map(tuple, pairs))
    return pairs if sum(pair[::-1] in listed for pair in listed) > len(listed) / 2 else None


def _one_pair_a_row(ends: np.ndarray, used: list[str]) -> np.ndarray:
    """Cells that list several neighbours are cut at whichever mark gives the most areas. A name may hold a comma."""
    areas = set(pd.unique(ends[:, 0]))
    # A table of pairs repeats its first column, and a table of lists does not.
    if len(areas) < 0.75 * len(ends):
        return ends
    known = areas.union(used)
    unknown = [cell for cell in pd.unique(ends[:, 1]) if cell and cell not in known]
    cuts = {mark: [part for cell in unknown[:_SAMPLE_ROWS] for part in _parts(cell, mark)] for mark in _MARKS}
    hits = {mark: sum(part in known for part in parts) for mark, parts in cuts.items()}
    mark = max(_MARKS, key=hits.__getitem__)
    if hits[mark] <= len(cuts[mark]) / 2:
        return ends
    refuse_if_dense(sum(len(cell.split(mark)) for cell in unknown) // 2, len(areas))
    cut = {cell: _parts(cell, mark) for cell in unknown}
    return np.array([(area, other) for area, cell in ends for other in cut.get(cell, [cell]) or [""]], object)


def _parts(cell: str, mark: str | None) -> list[str]:
    parts = (part.strip().strip("'\"") for part in _BRACKETS.sub(r"\1", cell).split(mark))
    return [part for part in parts if part]


def _weights(others: dict[str, np.ndarray], ends: np.ndarray) -> np.ndarray | None:
    """The column that says which rows are pairs: by its name, or since the table lists every pair that could be."""
    read = {name: adjacency.as_weights(cells, empty=np.nan) for name, cells in others.items()}
    numeric = {name: values for name, values in read.items() if values is not None and not np.isnan(values).all()}
    for name in others:
        if name.casefold() in ("weight", "value") and read[name] is None:
            raise InputError(Message("The weights in `graph` must be numbers. Correct the column {!r}.", name))
        if name.casefold() in _WEIGHTS and read[name] is None:
            message = "In `graph`, the column {!r} is ignored, since it has text. If it holds weights, correct them."
            warn(Message(message, name), DataWarning)
        if name.casefold() in _WEIGHTS and name in numeric:
            return numeric[name]
    flags = [values for values in numeric.values() if np.isin(values[~np.isnan(values)], (0, 1)).all()]
    size = len(pd.unique(ends.ravel()))
    if len(flags) == 1 and (len(ends) >= size * (size - 1) / 2 or np.nanmin(flags[0]) == 1):
        return flags[0]
    if numeric:
        message = (
            "In `graph`, the numbers in {} are ignored, and every row is a pair of neighbours. If a column's 0 means "
            "that two areas are not neighbours, call it weight."
        )
        warn(Message(message, listing(numeric)), DataWarning)
    return None
