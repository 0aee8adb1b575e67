import dataclasses
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dateutil.tz import tzoffset

import spatbin_jax as sb
from spatbin_jax.models import MODELS
from spatbin_jax.results.saved import storage
from tests.results.saved import make_blocks
from tests.results.saved.make import figures, new_sites
from tests.support import field, quick_fit

SAVED = sorted((Path(__file__).parent / "saved").glob("v*/*.spatbin"))
TABLE = field()


def assert_equal(one, other):
    if dataclasses.is_dataclass(one):
        assert type(one) is type(other)
        one, other = ({field.name: getattr(it, field.name) for field in dataclasses.fields(it)} for it in (one, other))
    if isinstance(one, dict):
        assert list(one) == list(other)
        for key in one:
            assert_equal(one[key], other[key])
    elif hasattr(one, "_asdict"):
        assert_equal(one._asdict(), other._asdict())
    elif isinstance(one, pd.DataFrame | pd.Index):
        assert one.equals(other)
    else:
        assert isinstance(one, tuple) == isinstance(other, tuple)
        np.testing.assert_equal(other, one)


@pytest.fixture(scope="module")
def fit():
    table = TABLE.assign(a=TABLE.a.mask(TABLE.index == 5)).rename(columns={"soil": "$array"})
    with pytest.warns(sb.DataWarning):
        return quick_fit("cross-ratio", table, "z ~ bs(a, df=4) + `$array`")


@pytest.fixture
def file(fit, tmp_path):
    fit.save(tmp_path / "fit.spatbin")
    return tmp_path / "fit.spatbin"


def rewrite(file, change=lambda document: None, **replaced):
    with zipfile.ZipFile(file) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(document := json.loads(members["fit.json"]))
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in (members | {"fit.json": json.dumps(document)} | replaced).items():
            archive.writestr(name, content)


def test_there_is_a_file_of_each_model_in_each_version():
    wanted = {(f"v{version}", name) for version in range(1, storage.VERSION + 1) for name in MODELS}
    wanted -= {(f"v{version}", "occupancy") for version in (1, 2, 3)}  # they had no such model
    assert wanted <= {(path.parent.name, path.stem) for path in SAVED}


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_files_of_every_version_give_what_they_gave(path, tmp_path):
    fit = sb.load(path)
    *exact, marginal, conditional = json.loads((path.parent / "expected.json").read_text())[path.stem]
    # Three models predict by sampling, and the libraries' random streams may change.
    sampled = 0.05 if path.stem in ("autologistic", "two-scale", "max-stable") else 1e-5
    tolerances = [1e-9] * len(exact) + [sampled] * 2
    *today, given = figures(fit)
    if path.stem == "logit-mcmc" and path.parent.name in ("v1", "v2"):
        # Those releases left the part of the field that the knots miss out of a site's interval, which is now wider.
        assert np.all(np.diff(given)[:, 1] > np.diff(conditional)[:, 1])
        given, conditional = np.array(given)[:, 0], np.array(conditional)[:, 0]
    for found, wanted, tolerance in zip([*today, given], [*exact, marginal, conditional], tolerances, strict=True):
        np.testing.assert_allclose(found, wanted, atol=tolerance)
    assert fit.index[0] == "site 0" and set(fit.grid()) == set(new_sites(fit))
    fit.save(tmp_path / "again")
    assert_equal(fit, sb.load(tmp_path / "again"))


@pytest.mark.parametrize("name", ["vague-logit", "sharp-probit-groups"])
def test_files_whose_intervals_were_widened_by_a_rule_keep_them(name):
    """Release 981e908 wrote these, with what it gave: a logit on a ridge, and a probit with next to no nugget."""
    folder = Path(__file__).parent / "saved" / "widened"
    fit, wanted = sb.load(folder / f"{name}.spatbin"), json.loads((folder / "expected.json").read_text())[name]
    assert fit.details.get("vague_scale") or fit.estimate.choices.added_noise > 0.01
    tables = [fit.conf_int(), fit.conf_int(0.2), fit.pvalues, fit.spatial, fit.predict(wanted["new"], exceed=0.4)]
    for found, figures_then in zip(tables, wanted["tables"], strict=True):
        np.testing.assert_allclose(found, figures_then, atol=1e-6)


@pytest.mark.parametrize("name", ["logit", "probit", "logit-merged", "logit-smooth"])
def test_fits_in_conditional_blocks_keep_their_estimates_and_maps(name, tmp_path):
    fit = sb.load(make_blocks.FOLDER / f"{name}.spatbin")
    expected = json.loads((make_blocks.FOLDER / "expected.json").read_text())[name]
    summary = " ".join(str(fit.summary()).split())
    assert "in conditional blocks" in summary and ("were merged" in summary) == (name == "logit-merged")
    for tables, tolerance in ((make_blocks.estimates(fit), 1e-9), (make_blocks.maps(fit), 1e-5)):
        for key, table in tables.items():
            np.testing.assert_allclose(table, expected.pop(key), atol=tolerance, err_msg=key)
    assert not expected
    fit.save(tmp_path / "again")
    assert_equal(fit, sb.load(tmp_path / "again"))


def test_a_fit_after_mcmc_goes_through_the_workflow():
    fit = sb.load(SAVED[0].with_name("logit-mcmc.spatbin"))
    assert fit.draws["range"].shape == (2, 300) and "R-hat" in str(fit.summary())
    assert fit.residuals().std() == pytest.approx(1, abs=0.2) and fit.marginal_effects().lower.a > 0


def test_everything_comes_back(fit, file):
    loaded = sb.load(file)
    assert_equal(fit, loaded)
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(loaded.marginal_effects(), fit.marginal_effects())
    pd.testing.assert_frame_equal(loaded.profile("alpha", [0.5]).table, fit.profile("alpha", [0.5]).table)


@pytest.mark.parametrize(
    "options",
    [
        {"model": sb.SpatialLogit(), "method": "em"},
        {"model": sb.SpatialLogit(smoothness="profile"), "fixed": {"variance": np.float32(1.5)}},
    ],
)
def test_a_methods_own_details_come_back(options, tmp_path):
    (fit := quick_fit("logit", TABLE, **options)).save(tmp_path / "fit")
    assert_equal(fit, sb.load(tmp_path / "fit"))


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-03-01", periods=195, tz="Europe/Paris", name="day"),
        pd.MultiIndex.from_product([list("abc"), range(65)], names=["farm", None]),
        pd.CategoricalIndex(list("xyz") * 65),
        pd.Index([1, "a", 2.5] * 65),
    ],
)
def test_row_labels_come_back(fit, file, index):
    dataclasses.replace(fit, index=index).save(file)
    assert sb.load(file).index.equals(index) and sb.load(file).index.names == index.names


def test_a_time_zone_with_no_name_keeps_its_instants(fit, file):
    index = pd.date_range("2020-03-01", periods=195, tz=tzoffset(None, 3600))
    dataclasses.replace(fit, index=index).save(file)
    assert (sb.load(file).index == index).all()


def test_a_cut_or_a_flipped_byte_is_never_read_as_another_fit(fit, file):
    whole = file.read_bytes()
    for size in np.linspace(0, len(whole) - 1, 25).astype(int):
        file.write_bytes(whole[:size])
        with pytest.raises(sb.InputError, match="cut short or damaged"):
            sb.load(file)
    for place in np.random.default_rng(0).integers(len(whole), size=60):
        file.write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
        try:
            loaded = sb.load(file)
        except sb.InputError:
            continue
        assert_equal(fit, loaded)


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda document: document.update(version=99, sites="anew"), "version 99, which is newer.*Upgrade"),
        (lambda document: document.update(format="other"), "not a saved fit"),
        (lambda document: document.pop("optimum"), "damaged"),
        (lambda document: document.update(order=document["basis"]), "disagree in size"),
        (lambda document: document["model"].update(name="probit", options={}), "not its model's"),
    ],
)
def test_refused_files(file, change, message):
    rewrite(file, change)
    with pytest.raises(sb.InputError, match=message):
        sb.load(file)


def test_loading_runs_neither_a_formula_nor_a_pickle(fit, file, tmp_path):
    marker = tmp_path / "ran"

    class Touch:
        def __reduce__(self):
            return Path.touch, (marker,)

    rewrite(file, lambda document: document["design"].update(formula=f"z ~ I(open('{marker}', 'w'))"))
    with pytest.raises(sb.InputError):
        sb.load(file)
    fit.save(file)
    np.save(pickled := io.BytesIO(), np.array([Touch()]), allow_pickle=True)
    rewrite(file, **{"arrays/0.npy": pickled.getvalue()})
    with pytest.raises(sb.InputError, match="damaged"):
        sb.load(file)
    assert not marker.exists()


def test_an_interrupted_save_leaves_the_old_file_alone(fit, file, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    before = file.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit.save(file)
    assert list(file.parent.iterdir()) == [file] and file.read_bytes() == before
