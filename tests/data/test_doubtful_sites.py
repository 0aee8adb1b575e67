import geopandas
import numpy as np
import pandas as pd
import pytest

import spatbin_jax as sb
from spatbin_jax.data import prepare
from spatbin_jax.errors import DataWarning, InputError
from tests.support import field


@pytest.fixture
def degrees(sites):
    return sites.assign(lon=10 + sites.x / 50, lat=59 + sites.y / 50)


@pytest.mark.parametrize(
    "names",
    [("lon", "lat"), ("Long", "Lat"), ("decimalLongitude", "decimalLatitude"), ("LNG_DD", "LAT_DD")],
    ids=str,
)
def test_degrees_without_lonlat(degrees, names):
    table = degrees.rename(columns=dict(zip(("lon", "lat"), names, strict=True)))
    with pytest.warns(DataWarning, match=f"'{names[0]}' and '{names[1]}' look like degrees.*lonlat=True"):
        assert prepare("pos ~ 1", table, coords=names)[0].lonlat is False
    for stated in (False, True):
        assert prepare("pos ~ 1", table, coords=names, lonlat=stated)[0].lonlat is stated


def test_projected_columns_with_such_names_are_quiet(sites):
    table = sites.assign(long=5000 + sites.x, lat=300 + sites.y, lon_km=sites.x, lat_km=sites.y)
    for coords in ("long,lat", "lat,long", "lon_km,lat_km"):
        assert not prepare("pos ~ 1", table, coords=coords)[0].lonlat


@pytest.mark.parametrize("lonlat", [True, None])
def test_latitude_first(degrees, lonlat):
    with pytest.warns(DataWarning, match=r"longitude first: coords=\('lon', 'lat'\)"):
        rows = prepare("pos ~ 1", degrees, coords="lat,lon", lonlat=lonlat)[1]
    np.testing.assert_array_equal(rows.coords[:, 0], degrees.lat)


def test_points_made_with_latitude_first(degrees):
    def layer(x, y):
        return geopandas.GeoDataFrame(degrees, geometry=geopandas.points_from_xy(x, y), crs=4326)

    assert prepare("pos ~ 1", layer(degrees.lon, degrees.lat), coords=None)[0].lonlat
    with pytest.warns(DataWarning, match="'lat' as their x and 'lon' as their y"):
        prepare("pos ~ 1", layer(degrees.lat, degrees.lon), coords=None)


@pytest.mark.parametrize("function", [sb.lorelogram, sb.spatial_odds_ratio])
def test_exploring_warns_of_degrees(function):
    table = field().rename(columns={"x": "lon", "y": "lat"})
    with pytest.warns(DataWarning, match="look like degrees"):
        found = function("z", table, coords="lon,lat")
    pd.testing.assert_frame_equal(found.table, function("z", table, coords="lon,lat", lonlat=False).table)


@pytest.mark.parametrize(
    "command",
    [
        ("lorelogram", "sites.csv", "z"),
        ("odds-ratio", "sites.csv", "z"),
        ("simulate", "sites.csv", "~ 1", "--params", "0", "--spatial", "range=2,nugget=0.3"),
        ("fit", "sites.csv", "z ~ 1", "--model", "cross-ratio", "--neighbors", "4", "--std-errors", "hac"),
    ],
    ids=lambda command: command[0],
)
def test_commands_warn_once_and_name_their_flags(spatbin, command):
    field().rename(columns={"x": "lon", "y": "lat"}).to_csv("sites.csv", index=False)
    code, out, err = spatbin(*command, "--coords", "lat,lon")
    assert code == 0 and err.count("look like degrees") == 1
    assert "Give --lonlat " in err and "--coords lon,lat" in err and "give --no-lonlat" in err
    assert spatbin(*command, "--coords", "lat,lon", "--no-lonlat") == (0, out, "")


@pytest.mark.parametrize("lonlat", [True, False])
@pytest.mark.parametrize("count", [1, 8, 50])
def test_sites_at_the_origin(degrees, lonlat, count):
    degrees.loc[: count - 1, ["lon", "lat"]] = 0
    with pytest.warns(DataWarning, match=rf"{count} of 120 sites far from all the rest.*\(0, 0\): data rows? 1\b"):
        assert prepare("pos ~ 1", degrees, coords="lon,lat", lonlat=lonlat)[1].kept.all()


def test_dropped_digits(sites):
    table = sites.assign(x=350_000 + 500 * sites.x, y=1_450_000 + 500 * sites.y)
    table.loc[3, "x"] /= 10
    table.loc[[5, 6], "y"] /= 10
    with pytest.warns(DataWarning, match="3 of 120 sites far from all the rest.*data rows 4, 6, 7 "):
        prepare("pos ~ 1", table, coords="x,y")


def test_a_code_in_a_coordinate_is_reported_once(sites):
    sites.loc[4, "x"] = -9999
    with pytest.warns(DataWarning, match="'x' is -9999 in data row 5 ") as caught:
        prepare("pos ~ x", sites, coords="x,y")
    assert len(caught) == 1


def test_separate_study_areas_and_the_date_line_are_quiet(sites):
    patches = sites.assign(x=sites.x + np.tile([0, 1e3, 2e3, 3e3, 1e7], 24))
    assert prepare("pos ~ 1", patches, coords="x,y")[1].kept.all()
    across = sites.assign(x=(359.05 + sites.x / 50) % 360 - 180, y=sites.y / 50)
    assert 0 < (across.x < 0).sum() < 15
    assert prepare("pos ~ 1", across, coords="x,y", lonlat=True)[1].kept.all()


def test_capital_x_and_y_are_taken_as_a_pair(sites):
    capitals = sites.rename(columns={"x": "X", "y": "Y"})
    design, expected = prepare("pos ~ x", sites, coords="x,y")
    with pytest.warns(DataWarning, match="no column '[xy]', so '[XY]' was used"):
        found = [prepare("pos ~ x", capitals, coords="x,y")[1], design.rows(capitals)]
    for rows in found:
        np.testing.assert_array_equal(np.c_[rows.X, rows.coords], np.c_[expected.X, expected.coords])
    for doubtful in (sites.rename(columns={"x": "X"}), capitals.assign(X=np.arange(1, 121))):
        with pytest.raises(InputError, match="Did you mean 'X'"):
            prepare("pos ~ 1", doubtful, coords="x,y")


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("gambia", "pos ~ age + netuse + treated + green + phc", {"coords": "x,y"}),
        ("hemlock", "TSCA ~ MIN + MAX + SUP + WIP + AET + DEF", {"coords": "long,lat"}),
        ("loaloa", "cbind(npos, ntot - npos) ~ elev1 + maxNDVI", {"coords": "longitude,latitude", "lonlat": True}),
        ("malkenya", "RDT ~ Age + Gender + elevation", {"coords": "Long,Lat", "lonlat": True}),
        ("pcod", "I(density > 0) ~ depth + as.factor(year)", {"coords": "X,Y"}),
    ],
    ids=lambda value: value if isinstance(value, str) and "~" not in value else "",
)
def test_real_surveys_are_quiet(real, name, formula, options):
    assert prepare(formula, real(name), **options)[1].kept.all()
