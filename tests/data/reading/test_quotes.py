import csv
import io
import random

import pytest

from spatbin_jax.errors import DataWarning, InputError


def lines(places, separator):
    rows = [["x", "place", "pres"], *([str(i), place, str(i % 2)] for i, place in enumerate(places))]
    return "".join(separator.join(row) + "\n" for row in rows)


@pytest.mark.parametrize("separator", "\t,;|")
@pytest.mark.parametrize(
    ("places", "where"),
    [
        (['"Mill pond', "ford", '6" pipe', "weir"], "line 2"),
        (['"Mill pond', "ford", 'pipe 6"', "weir"], "line 2"),
        (["ford", '"Mill pond', "weir"], "line 3"),
        (["ford", '"', '"', '"', "weir"], "lines 3, 4, 5"),
        (["ford"] * 400 + ['"Mill pond', "ford", '6" pipe'], "line 402"),
    ],
)
def test_stray_quotes_swallow_no_rows(read, places, where, separator):
    with pytest.warns(DataWarning, match=f"stray quote on {where}\\."):
        table = read(lines(places, separator))
    assert table.place.tolist() == places and table.pres.tolist() == [i % 2 for i in range(len(places))]


def test_stray_quotes_beside_proper_ones(read):
    with pytest.warns(DataWarning, match="line 2"):
        table = read(lines(['"Mill pond', '"ford, upper"', '"two\nlines"', "weir"], ","))
    assert table.place.tolist() == ['"Mill pond', "ford, upper", "two\nlines", "weir"]


def test_a_stray_quote_swallows_no_cells_of_its_own_row(read):
    with pytest.warns(DataWarning, match="line 2"):
        table = read('place,gear,pres\n"Mill pond,6" pipe,1\nford,net,0\n')
    assert table.to_numpy().tolist() == [['"Mill pond', '6" pipe', 1], ["ford", "net", 0]]


@pytest.mark.parametrize("note", ["two\nlines", "wet, cold\nwind, rain", "seen:\n7,ford,1\n8,weir,0\nend", 'a "b"\nc'])
def test_quoted_cells_keep_their_line_breaks(read, note):
    quoted = '"' + note.replace('"', '""') + '"'
    assert read(lines([quoted, '6" pipe', quoted], ",")).place.tolist() == [note, '6" pipe', note]


@pytest.mark.parametrize("separator", "\t,;")
def test_whatever_a_csv_writer_quotes_is_read_back(read, separator):
    rng = random.Random(0)
    for _ in range(20):
        notes = ["a" + "".join(rng.choices(['"', "\n", separator, " ", "b", "7", "\\"], k=8)) + "z" for _ in range(9)]
        stream = io.StringIO()
        rows = [["x", "note", "pres"], *([i, note, 1] for i, note in enumerate(notes))]
        csv.writer(stream, delimiter=separator).writerows(rows)
        assert read(stream.getvalue(), separator=separator).note.tolist() == notes


@pytest.mark.parametrize("separator", " \t,;")
@pytest.mark.parametrize("count", [1, 3, 400])
def test_the_header_of_write_table_is_one_cell_short(read, separator, count):
    rows = [['"x"', '"y"', '"pres"'], *([f'"{i + 1}"', "1.5", "3", "0"] for i in range(count))]
    table = read("".join(separator.join(row) + "\n" for row in rows))
    assert table[["x", "y", "pres"]].to_numpy().tolist() == [[1.5, 3, 0]] * count


def test_write_table_with_commas_and_quotes_in_its_text(read):
    table = read('"x" "place"\n"a" 1.5 "Kisumu, Kenya"\n"b" NA "6\\" pipe, old"\n"c" 2 "Gulu, Uganda"\n')
    assert table.place.tolist() == ["Kisumu, Kenya", '6" pipe, old', "Gulu, Uganda"] and table.x.sum() == 3.5


def test_row_names_without_quotes_are_a_guess(read):
    with pytest.warns(DataWarning, match="one cell short"):
        assert read("x\tpres\n1\t1.5\t0\n2\t2.5\t1\n").x.tolist() == [1.5, 2.5]
    for content in ("x,pres\n1,5,0\n2,5,1\n", "x\tpres\n1\t0\twet\n1\t1\tdry\n"):
        with pytest.raises(InputError, match="has 3 cells, but the header has 2"):
            read(content)
