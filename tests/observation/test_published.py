import numpy as np
import pytest

import spatbin_jax as sb


def test_the_crossbill_has_unmarkeds_estimates_errors_and_aic(real):
    table = real("crossbill1999").eval("e = (ele - 1189.32584) / 640.71471").eval("f = (forest - 34.74532) / 27.67431")
    model = sb.Occupancy("~ date", site="site", field=False)
    fit = sb.fit("detected ~ e + I(e^2) + f", table, model=model, priors=False)
    np.testing.assert_allclose(fit.params, [0.4638, 1.2276, -1.3327, 0.6545], atol=0.003)
    np.testing.assert_allclose(fit.bse, [0.541, 0.319, 0.417, 0.274], atol=0.003)
    np.testing.assert_allclose(fit.detection.estimate, [-2.2356, 0.0254], atol=0.003)
    np.testing.assert_allclose(fit.detection.std_error, [0.523, 0.0075], rtol=0.005)
    assert fit.criterion == pytest.approx(455.3892, abs=0.003)


def test_the_ovenbird_is_within_half_a_posterior_deviation_of_spoccupancys(real):
    from numpyro import distributions as dist

    table = real("hbef2015").eval("e = (elevation - 607.3375) / 148.5195")
    table = table.eval("d = (day - 168.6022) / 10.40462").eval("t = (tod - 450.1537) / 75.4858")
    normal, reciprocal = dist.Normal(0.0, 2.72**0.5), dist.transforms.PowerTransform(-1.0)
    decay = dist.TransformedDistribution(dist.Uniform(3 / 7739, 3 / 100), reciprocal)
    priors = {"beta": normal, "detection": normal, "variance": dist.InverseGamma(2.0, 1.0), "range": decay}
    fit = sb.fit("OVEN ~ e + I(e^2)", table, coords=("x", "y"), model=sb.Occupancy("~ d + t + I(d^2)"), priors=priors)
    means = fit.estimate.mixture.of(fit.arrangement.basis).mean
    theirs = np.array([3.03, -2.62, -0.75, 0.822, -0.092, -0.047, 0.026])
    assert fit.converged and np.abs((means - theirs) / [0.74, 0.60, 0.38, 0.121, 0.083, 0.079, 0.096]).max() < 0.5
    assert 1.8 < fit.spatial.estimate["variance"] < 17.5
