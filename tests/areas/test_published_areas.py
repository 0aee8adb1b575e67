import numpy as np
import pytest

import spatbin_jax as sb

NAMED = ["Auburn-North", "Auburn-South", "Ballard", "Beacon/Gtown/S.Park"]


def test_king_countys_direct_estimates_are_those_of_rs_survey(real):
    found = sb.direct_estimates(real("king_county_brfss"), "diab2", by="hracode", weights="rwt_llcp", strata="strata")
    np.testing.assert_allclose(found.probability[NAMED], [0.10403154, 0.23293289, 0.07047572, 0.08083033], atol=5e-9)
    np.testing.assert_allclose(found.std_error[NAMED], [0.02147752, 0.04897800, 0.02225241, 0.02603522], atol=5e-9)


def test_king_countys_bym2_is_inlas(real, data_file):
    counts = real("king_county_brfss").groupby("hracode", as_index=False).diab2.agg(k="sum", n="size")
    options = {"trials": "n", "model": sb.SpatialLogit(), "priors": {"variance[hracode]": sb.priors.pc_sd(1, 0.01)}}
    with pytest.warns(sb.DataWarning, match="taken for islands: 'Vashon Island'"):
        fit = sb.fit("k ~ bym2(hracode)", counts, graph=data_file("king_county_edges"), **options)
    theirs = [[0.136, 0.107, 0.168], [0.191, 0.145, 0.241], [0.065, 0.049, 0.083], [0.085, 0.064, 0.109]]
    gaps = np.abs(fit.predict({"hracode": NAMED}) - np.array(theirs))
    assert gaps.probability.max() < 0.003 and gaps.drop(index=1).max(axis=None) < 0.003
    # INLA allows for the skew of each area's posterior, and we do not. That shows most where the interval is widest.
    assert gaps.loc[1].max() < 0.004


def test_protea_is_within_half_a_posterior_deviation_of_both_fits(real, data_file):
    formula = "y ~ rough + julmint + pptcv + smdsum + evi + ph1 + icar(cell)"
    with pytest.warns(sb.DataWarning, match="Dropped 125"):
        fit = sb.fit(
            formula, real("protea_cells"), trials="n", graph=data_file("protea_edges"), model=sb.SpatialLogit()
        )
    mixture = fit.estimate.mixture
    variance = mixture.weights @ np.exp(mixture.spatial["variance[cell]"]) / fit.details["icar_scale"]
    ours = np.r_[mixture.of(fit.arrangement.basis).mean, variance]
    hsdm = [-1.87, 0.05, -0.69, -0.51, -0.06, -0.12, 1.18, 10.0], [0.19, 0.19, 0.19, 0.31, 0.26, 0.23, 0.37, 1.7]
    bugs = [-1.85, 0.04, -0.75, -0.49, -0.13, -0.15, 1.15, 9.6], [0.16, 0.15, 0.24, 0.27, 0.31, 0.19, 0.26, 1.5]
    for means, deviations in (hsdm, bugs):
        assert np.abs((ours - means) / deviations).max() < 0.5
    assert fit.predict(real("protea_cells")).notna().all(axis=None)
