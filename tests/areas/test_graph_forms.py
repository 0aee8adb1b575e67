"""Every way of writing a 6 × 6 grid's graph gives its 60 pairs, and a graph that disagrees with the data says so."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import sparse

import spatbin_jax as sb
from spatbin_jax.cli.tables import deliver_areas
from spatbin_jax.data import prepare
from spatbin_jax.data.design import neighbours
from spatbin_jax.data.design.area_graph import read_graph
from tests.data.workbook import write_workbook

X, Y = np.indices((6, 6)).reshape(2, -1)
W = 1 * (abs(X[:, None] - X) + abs(Y[:, None] - Y) == 1)
WORDS = [f"A{one}" for one in range(1, 37)]
NUMBERS = [str(one) for one in range(1, 37)]
FROM_ZERO = [str(one) for one in range(36)]


def once(names):
    return pd.DataFrame(np.array(names)[np.argwhere(np.triu(W))], columns=["from", "to"])


def lists(names):
    return {names[one]: [names[other] for other in np.flatnonzero(W[one])] for one in range(36)}


def listed(names, mark=", "):
    return pd.DataFrame({"area": names, "next_to": [mark.join(others) for others in lists(names).values()]})


def every(names):
    return pd.MultiIndex.from_product([names] * 2, names=["from", "to"]).to_frame(index=False).assign(nb=W.ravel())


def matrix(names):
    return pd.DataFrame(W, names, names)


def inla(names, end="\n"):
    return f"36{end}" + "".join(f"{a} {len(b)} {' '.join(b)}{end}" for a, b in lists(names).items())


def assert_is_grid(graph, names, used=None, islands=()):
    areas, labels = read_graph(graph, "area", used or [*names, *islands])
    assert sorted(labels) == sorted([*names, *islands]) and len(areas.graph.pairs) == 60
    assert set(map(frozenset, np.array(labels)[areas.graph.pairs])) == set(map(frozenset, once(names).to_numpy()))


TEXTS = {
    "pairs.csv": lambda names: once(names).to_csv(index=False),
    "both_ways.csv": lambda names: every(names).query("nb > 0")[["from", "to"]].to_csv(index=False, header=False),
    "titled.csv": lambda names: "Neighbours\nCount,6\n\n" + once(names).to_csv(index=False),
    "row_numbers.csv": lambda names: once(names).set_axis(["a", "b"], axis=1).to_csv(),
    "from_r.txt": lambda names: once(names).to_csv(sep=" ", index_label=False, quoting=1),
    "lists.csv": lambda names: listed(names).to_csv(index=False),
    "tight_lists.csv": lambda names: listed(names, ",").to_csv(index=False, sep=";"),
    "lists_first.csv": lambda names: listed(names).iloc[:, ::-1].to_csv(index=False),
    "spaced_lists.csv": lambda names: listed(names, " ").to_csv(index=False, header=False),
    "python_lists.csv": lambda names: pd.Series(lists(names), name="neighbours").to_csv(index_label="area"),
    "ragged.csv": lambda names: listed(names).to_csv(index=False).replace('"', ""),
    "every.csv": lambda names: every(names).to_csv(index=False),
    "every_no_header.csv": lambda names: every(names).to_csv(index=False, header=False),
    "matrix.csv": lambda names: matrix(names).to_csv(),
    "shuffled_matrix.csv": lambda names: matrix(names).iloc[:, ::-1].to_csv(),
    "matrix_with_header.csv": lambda names: matrix(names).to_csv(index=False),
    "matrix_with_row_names.csv": lambda names: matrix(names).to_csv(header=False),
    "matrix_from_r.txt": lambda names: matrix(names).to_csv(sep=" ", index_label=False),
    "short_header.gal": lambda names: "0 " + inla(names),
    "one_line.txt": lambda names: inla(names, " "),
    "comments.graph": lambda names: "# a grid\n" + inla(names, " # an area\n"),
    "pairs.gwt": lambda names: (
        "0 36 grid area\n" + every(names).query("nb > 0").to_csv(None, sep=" ", index=False)[11:]
    ),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_files(name, tmp_path):
    for names in (WORDS, NUMBERS, FROM_ZERO):
        (tmp_path / name).write_text(TEXTS[name](names))
        assert_is_grid(tmp_path / name, names)
        assert_is_grid(tmp_path / name, names, used=[names[0], *names[9:]][::-1])
    (tmp_path / name).write_text(TEXTS[name](WORDS))
    assert_is_grid(tmp_path / name, WORDS, used=WORDS[14:])


def first_row_is_named():
    return pytest.warns(sb.DataWarning, match="its first row, .* was taken for a pair")


@pytest.mark.parametrize("mark", ", ")
def test_pairs_with_no_header(mark, tmp_path):
    for names in (WORDS, NUMBERS, FROM_ZERO):
        once(names).to_csv(tmp_path / "g.txt", index=False, header=False, sep=mark)
        for used in (names, [names[0], *names[9:]][::-1], *[WORDS[14:]] * (names is WORDS)):
            with first_row_is_named():
                assert_is_grid(tmp_path / "g.txt", names, used)


def test_a_header_that_may_be_a_pair_is_named(tmp_path):
    once(FROM_ZERO)[1:].to_csv(tmp_path / "g.csv", index=False, header=["0", "1"])
    with first_row_is_named():
        read_graph(tmp_path / "g.csv", "area", FROM_ZERO)
    names = ["x", "y", *WORDS[2:]]
    for frame, used in (
        (once(names).set_axis(names[:2], axis=1), names),
        (once(NUMBERS).set_axis(["0", "1"], axis=1), NUMBERS),
    ):
        frame.to_csv(tmp_path / "g.csv", index=False)
        for graph in (frame, tmp_path / "g.csv"):
            with pytest.warns(sb.DataWarning, match="taken for the columns' names"):
                assert_is_grid(graph, used)


def test_many_pairs_are_refused_only_if_they_are_dense(monkeypatch):
    monkeypatch.setattr(neighbours, "_MANY_PAIRS", 10)
    monkeypatch.setattr(neighbours, "_MANY_NEIGHBOURS", 8)
    for graph in (once(WORDS), listed(WORDS), lists(WORDS), matrix(WORDS)):
        assert_is_grid(graph, WORDS)
    assert read_graph(squares(WORDS), "area", WORDS)[0].graph.size == 36
    with pytest.raises(sb.InputError, match="over 8 neighbours"):
        read_graph(every(WORDS)[["from", "to"]], "area", WORDS)


@pytest.mark.parametrize("names", [WORDS, NUMBERS, FROM_ZERO])
def test_frames_and_parquet(names, tmp_path):
    with_lists = pd.DataFrame({"area": names, "next_to": lists(names).values()})
    for frame in (
        once(names),
        listed(names),
        with_lists,
        every(names),
        every(names).astype({"nb": bool}),
        matrix(names),
    ):
        frame.to_parquet(tmp_path / "g.parquet")
        assert_is_grid(frame, names)
        assert_is_grid(tmp_path / "g.parquet", names)
    for graph in (once(names).to_numpy(), once(names).to_numpy().tolist(), pd.Series(lists(names))):
        assert_is_grid(graph, names)


def test_a_matrix_with_no_labels_goes_by_number_or_says_what_order_it_took(tmp_path):
    np.savetxt(tmp_path / "w.adj", W)
    pd.DataFrame(W).add_prefix("V").set_axis([f"V{one}" for one in NUMBERS], axis=1).to_csv(
        tmp_path / "w.csv", index=False
    )
    places = [f"{chr(122 - x)}{chr(97 + y)}" for x, y in zip(X, Y, strict=True)]
    for graph in (W, W > 0, sparse.csr_array(W), pd.DataFrame(W), tmp_path / "w.adj", tmp_path / "w.csv"):
        assert_is_grid(graph, NUMBERS, used=NUMBERS[::-1])
        assert_is_grid(graph, FROM_ZERO)
        with pytest.warns(sb.DataWarning, match="in order, 'A1', 'A2'"):
            assert_is_grid(graph, WORDS, used=sorted(WORDS))
        with pytest.warns(sb.DataWarning, match="in order, 'za', 'zb'"):
            assert_is_grid(graph, places)
        with pytest.raises(sb.InputError, match="36 areas with no labels, and the data have 35"):
            read_graph(graph, "area", places[1:])


def test_spdeps_zero_is_no_neighbour(tmp_path):
    for place, line in enumerate(["37 0", "37 1 0", "37 0 0", "37 0\n0"]):
        (tmp_path / f"{place}.graph").write_text("37" + inla(NUMBERS)[2:] + line)
    pairs, cells = once(NUMBERS), listed(NUMBERS)
    pairs.loc[60] = cells.loc[36] = "37", "0"
    for graph in (*tmp_path.iterdir(), pairs, cells, lists(NUMBERS) | {37: [0]}, lists(NUMBERS) | {37: 0}):
        assert_is_grid(graph, NUMBERS, islands=["37"])
    assert_is_grid(once(FROM_ZERO)[["to", "from"]], FROM_ZERO, used=FROM_ZERO)


def test_numbers_in_scientific_form_and_an_area_called_to(tmp_path):
    np.savetxt(tmp_path / "p.txt", once(NUMBERS).astype(int))
    with first_row_is_named():
        assert_is_grid(tmp_path / "p.txt", NUMBERS)
    names = ["TO", *WORDS[1:]]
    once(names).to_csv(tmp_path / "p.csv", index=False, header=["FROM", "TO"])
    assert_is_grid(tmp_path / "p.csv", names)


def test_a_graph_file_that_was_cut_short_is_refused(tmp_path):
    (tmp_path / "g.graph").write_text("5\n1 1 2\n2 1 1\n3 1 4\n4 1 3\n")
    with pytest.raises(sb.InputError, match="past its first 4 areas"):
        read_graph(tmp_path / "g.graph", "area", NUMBERS[:4])


def test_workbooks_need_no_header(tmp_path):
    write_workbook(tmp_path / "g.xlsx", {"graph": once(NUMBERS).astype(int).to_numpy().tolist()})
    with first_row_is_named():
        assert_is_grid(tmp_path / "g.xlsx", NUMBERS)
    for rows in (listed(NUMBERS).to_numpy().tolist(), W.tolist()):
        write_workbook(tmp_path / "g.xlsx", {"graph": rows})
        assert_is_grid(tmp_path / "g.xlsx", NUMBERS)


def test_a_name_with_a_comma_is_not_a_list():
    names = [*WORDS[:-1], "A1, A2"]
    assert_is_grid(once(names), names, used=names[:-1])


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (once(WORDS).assign(weight=0.25), "weights other than 0 and 1, such as 0.25"),
        (matrix(WORDS) / W.sum(axis=0), "weights other than 0 and 1"),
        (once(WORDS).assign(same_county=np.arange(60) % 2), "numbers in 'same_county' are ignored"),
        (once(WORDS).assign(adjacent="by land"), "'adjacent' is ignored"),
        (once(WORDS)[1:].set_axis(["A1", "A2"], axis=1), "taken for its first row"),
        (pd.concat([once(WORDS), pd.DataFrame({"from": ["Total"], "to": [60]})]), "row called 'Total'"),
        (pd.concat([matrix(WORDS), matrix(WORDS).sum().to_frame("Total").T]), "row called 'Total'"),
    ],
)
def test_what_is_ignored_is_named(graph, message):
    with pytest.warns(sb.DataWarning, match=message):
        assert_is_grid(graph, WORDS)


def squares(names):
    return geopandas.GeoDataFrame({"area": names}, geometry=shapely.box(X, Y, X + 1, Y + 1), crs=32631)


def with_shape(shape):
    return squares(WORDS).set_geometry([*squares(WORDS).geometry[:-1], shape], crs=32631)


@pytest.mark.parametrize(
    ("graph", "used", "message"),
    [
        (squares([*WORDS[:-1], "A1"]), WORDS[:-1], "do not touch share a name.*'A1'"),
        (with_shape(None), WORDS, "'A36' have a missing or empty polygon"),
        (with_shape(shapely.Polygon()), WORDS, "'A36' have a missing or empty polygon"),
        (with_shape(shapely.box(0, 0, 6, 6)), WORDS, "'A36' are neighbours of every other"),
        (squares([*WORDS[:-1], "Total"]), WORDS[:-1], "'Total' look like sums"),
        (squares([*WORDS[:-1], "a1"]), WORDS[:-1], "'A1', 'a1' differ only in case"),
        (once(WORDS).replace({"to": {"A8": "a8"}}), WORDS, "'A8', 'a8' differ only in case"),
        (lists(WORDS) | {"p": ["q"], "q": ["p"]}, WORDS, "'p', 'q' have no data"),
        (once(WORDS).replace({"to": {"A2": "A2x"}}), WORDS, r"'A2x' \(nearest: 'A2'\) have no data"),
        (listed(WORDS, "+"), WORDS, "at most one neighbour"),
        (once(FROM_ZERO), NUMBERS[:-1], "numbers its areas from 0"),
        (lists(FROM_ZERO), NUMBERS[:-1], "numbers its areas from 0"),
        (squares(WORDS).geometry, NUMBERS[:-1], "numbers its areas from 0"),
        (W, NUMBERS[:-1], "in order, '1', '2'"),
    ],
)
def test_a_graph_that_may_not_be_the_datas_brings_a_warning(graph, used, message):
    with pytest.warns(sb.DataWarning, match=message):
        read_graph(graph, "area", used)


def test_the_end_of_a_numbered_chain_is_no_stray_for_having_no_data():
    chain = pd.DataFrame({"from": range(35), "to": range(1, 36)})
    assert read_graph(chain, "area", FROM_ZERO[:-1])[0].graph.size == 36


def test_touching_polygons_with_one_name_are_one_area():
    assert read_graph(squares(["A2", *WORDS[1:]]), "area", WORDS[1:])[0].graph.size == 35


@pytest.mark.parametrize(
    ("graph", "used", "message"),
    [
        (once(FROM_ZERO), NUMBERS, "count from 0 and the other from 1"),
        (once(NUMBERS), FROM_ZERO, "count from 0 and the other from 1"),
        (once(WORDS), ["a1", *WORDS[1:]], r"'a1' \(nearest: 'A1'\)"),
        (lists(WORDS), [*WORDS, "Total"], "match no area of `graph`: 'Total'"),
        (matrix(WORDS).rename(columns={"A3": "B3"}), WORDS, "only one side has 'A3', 'B3'"),
        (matrix(WORDS)[:-2], WORDS, "or to be a square matrix"),
        (1 - np.eye(3000, dtype=np.int8), NUMBERS, "over 2,000,000 pairs"),
        (dict.fromkeys(range(3000), range(3000)), NUMBERS, "over 2,000,000 pairs"),
    ],
)
def test_a_graph_that_cannot_be_the_datas_is_refused(graph, used, message):
    with pytest.raises(sb.InputError, match=message):
        read_graph(graph, "area", used)


def test_a_matrix_with_no_labels_follows_the_rows_of_the_data():
    places = [f"{chr(122 - x)}{chr(97 + y)}" for x, y in zip(X, Y, strict=True)]
    with pytest.warns(sb.DataWarning, match="matrix with no labels"):
        design = prepare("k ~ bym2(area)", {"area": places, "k": X % 2}, coords=None, graph=W)[0]
    assert list(design.group_levels("area")) == places


def test_identifiers_too_long_for_a_geopackage_keep_their_digits(tmp_path):
    ids = np.arange(36, dtype=np.uint64) + np.uint64(2**63)
    deliver_areas(squares(ids).set_index("area"), tmp_path / "a.gpkg", json=False)
    names = list(map(str, ids))
    assert read_graph(tmp_path / "a.gpkg", "area", names)[1] == names
