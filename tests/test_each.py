import contextlib
import json
import pickle
import threading
import time
import warnings

import numpy as np
import pandas as pd
import pytest

import spatbin_jax as sb
from spatbin_jax.data.reading import frames
from spatbin_jax.each.names import files_for
from spatbin_jax.each.turns import for_each
from spatbin_jax.errors import quietly, warn
from spatbin_jax.runtime import progress

ODD = "=../b `c`~"
COORDS = ("x", "y")


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.uniform(1000, 1010, (60, 2)), columns=COORDS).assign(w=rng.normal(size=60))
    table["a"] = (table.w + np.sin(table.x) + rng.normal(size=60) > 0).astype(int)
    table["never"] = 0
    table["split"] = (table.w > 0).astype(int)
    table[ODD] = np.where(table.index < 5, np.nan, np.cos(table.y) + rng.normal(size=60) > 0)
    return table


@pytest.fixture(scope="module")
def fitted(survey):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fits = sb.fit_each(["a", "never", "split", ODD], "~ w", survey, coords=COORDS)
    return fits, [str(one.message) for one in caught]


def test_each_fit_equals_the_single_fit_to_its_own_rows(survey, fitted):
    fits = fitted[0]
    assert [fit.nobs for fit in fits.values()] == [60, 55]
    predictions = fits.predict(survey.tail(4), level=0.8)
    for name in ("a", ODD):
        single = sb.fit("z ~ w", survey.assign(z=survey[name]).dropna(subset="z"), coords=COORDS)
        rows = fits.table().query("response == @name")
        np.testing.assert_allclose(rows.estimate, [*single.params, *single.spatial.estimate])
        np.testing.assert_allclose(rows.lower, [*single.conf_int().lower, *single.spatial.lower])
        pd.testing.assert_frame_equal(predictions[name], single.predict(survey.tail(4), level=0.8))


def test_failures_and_warnings_name_their_response(fitted):
    fits, said = fitted
    assert list(fits) == ["a", ODD] and list(fits.failures) == ["never", "split"]
    assert "no in every row" in fits.failures["never"] and "separated" in fits.failures["split"]
    for start in (f"For {ODD!r}: Dropped 5", "'never' was not fitted", "'split' was not fitted"):
        assert sum(text.startswith(start) for text in said) == 1
    assert fits.table().query("failure != ''").response.tolist() == ["never", "split"]
    with pytest.raises(KeyError, match="separated"):
        fits["split"]
    with pytest.raises(TypeError):
        fits["a"] = None
    assert pickle.loads(pickle.dumps(fits)).failures == fits.failures


def test_jobs_that_run_side_by_side_keep_their_order_and_their_own_warnings():
    both_running = threading.Barrier(2, timeout=60)

    def job(name):
        if name != "first":
            with quietly() if name == "quiet" else contextlib.nullcontext():
                both_running.wait()
                warn(f"from {name}", sb.DataWarning)
                both_running.wait()
        return name

    with warnings.catch_warnings(record=True, action="always") as caught:
        results, reasons = for_each(["first", "quiet", "loud"], job, "done", at_once=lambda first: 2)
    assert list(results.values()) == ["first", "quiet", "loud"] and not reasons
    assert [str(one.message) for one in caught] == ["For 'loud': from loud"]


def test_an_interruption_stops_the_jobs_that_run_beside_it():
    both_running, finished = threading.Barrier(2, timeout=60), []

    def job(name):
        if name != "first":
            both_running.wait()
        if name == "interrupted":
            raise KeyboardInterrupt
        for _ in range(3000 if name == "long" else 0):
            progress.report("Searching")
            time.sleep(0.01)
        finished.append(name)

    with pytest.raises(KeyboardInterrupt):
        for_each(["first", "interrupted", "long"], job, "done", at_once=lambda first: 2)
    assert finished == ["first"]


def test_jobs_that_run_side_by_side_print_one_line_each(capsys):
    in_step = threading.Barrier(2, timeout=60)

    def job(name):
        for _ in range(0 if name == "first" else 5):
            in_step.wait()
            progress.report("Searching")

    with progress.showing(True):
        for_each(["first", "b", "c"], job, "done", at_once=lambda first: 2)
    assert capsys.readouterr().err.count("Response") == 2


def test_a_file_is_read_once_and_no_convergence_is_a_failure(survey, tmp_path, monkeypatch):
    survey.assign(b=1 - survey.a).to_csv(tmp_path / "s.csv", index=False)
    read = []
    monkeypatch.setattr(frames, "read_table", lambda path, **how: read.append(path) or sb.read_table(path, **how))
    with pytest.warns(sb.ConvergenceWarning, match="For '[ab]'"):
        fits = sb.fit_each(["a", "b"], "~ w", tmp_path / "s.csv", coords=COORDS, max_steps=1)
    assert len(read) == 1 and list(fits) == list(fits.failures) == ["a", "b"]
    assert not fits.table().converged.any()


@pytest.mark.parametrize(
    "responses, formula, message",
    [
        (["a"], "a ~ w", "leave that empty"),
        (["a", "nevre"], "~ w", "Did you mean 'never'"),
        (["a", "a"], "~ w", "more than once"),
        ([], "~ w", "No response was named"),
        (["a", "split"], "~ depth", "^The data have no column 'depth'"),
        (["never", "split"], "~ w", "No response could be fitted. For 'never'"),
    ],
)
def test_mistakes_that_leave_nothing_to_fit_are_errors(survey, responses, formula, message):
    with pytest.raises(sb.InputError, match=message):
        sb.fit_each(responses, formula, survey, coords=COORDS)


def test_file_names_are_safe_and_distinct(tmp_path):
    files = files_for(["../a", "a", "A", "NUL", "..", "é" * 300], tmp_path / "{response}.png")
    assert [file.stem for file in files.values()] == ["a_3", "a", "A_2", "NUL_", "response", "é" * 60]
    assert {file.parent for file in files.values()} == {tmp_path}


def test_bands_hold_each_fits_predictions(fitted, tmp_path):
    pytest.importorskip("rasterio")
    from tests.rasters import centres, read_bands, write_raster

    fits = fitted[0]
    w = np.linspace(-1, 1, 12).reshape(3, 4)
    write_raster(tmp_path / "w.tif", w, left=1002, top=1008, crs="EPSG:32631")
    with warnings.catch_warnings(action="ignore", category=sb.DataWarning):
        fits.predict_raster({"w": tmp_path / "w.tif"}, tmp_path / "all.tif", band="upper")
    x, y = centres(w.shape, left=1002, top=1008)
    bands = read_bands(tmp_path / "all.tif")[0]
    assert list(bands) == ["a", ODD]
    for name, band in bands.items():
        expected = fits[name].predict({"x": x.ravel(), "y": y.ravel(), "w": w.ravel()}).upper
        np.testing.assert_allclose(band.ravel(), expected, rtol=1e-5)
    with pytest.raises(sb.InputError, match="is an input"):
        fits.predict_raster({"w": tmp_path / "w.tif"}, tmp_path / "w.tif")


def test_the_command_writes_one_table_and_files_for_each(spatbin, survey, fitted, tmp_path):
    pytest.importorskip("rasterio")
    from tests.rasters import read_bands

    survey.to_csv("s.csv", index=False)
    command = ["fit", "s.csv", "~ w", "--coords", "x,y", "--each", "a:split", "--each", ODD]
    files = ["--table", "t.csv", "-o", "all.tif", "--save", "{response}.spatbin", "--maps", "{response}.png"]
    code, out, err = spatbin(*command, *files)
    assert code == 3 and "Failed: never, split" in out and "'never' was not fitted" in err
    table = pd.read_csv("t.csv")
    assert table.response.unique().tolist() == ["a", "never", "split", "'" + ODD]
    np.testing.assert_allclose(table.estimate, fitted[0].table().estimate, rtol=1e-5)
    assert list(read_bands("all.tif")[0]) == ["a", ODD]
    assert {file.name for file in tmp_path.glob("*.png")} == {"a.png", "b_c.png"}
    assert sb.load("b_c.spatbin").nobs == 55
    code, out, _ = spatbin(*command[:5], "--each", "a", "--json")
    assert code == 0 and json.loads(out)["fits"]["a"]["nobs"] == 60
    code, _, err = spatbin(*command, "--save", "one.spatbin")
    assert code == 2 and "Put {response}" in err
