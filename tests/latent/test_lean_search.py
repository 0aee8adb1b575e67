"""The lean search against the plain one, which solves every block fully and differences every parameter."""

import numpy as np
import pytest

import spatbin_jax as sb
from spatbin_jax.latent.fitting import layouts
from spatbin_jax.latent.layout import batches
from tests.support import XY, in_conditional_blocks, survey


@pytest.fixture(autouse=True)
def without_trees():
    with in_conditional_blocks():
        yield


@pytest.fixture(scope="module")
def table(large_survey):
    return large_survey(11_000, 0.02, 2.0, -1.0)


@pytest.mark.parametrize("kind", [sb.SpatialLogit, sb.SpatialProbit])
def test_it_finds_the_same_maximum_and_errors_in_fewer_passes(table, kind, monkeypatch):
    passes, uncounted = [], batches.Batches.contributions

    def counted(self, *arguments):
        passes.append(len(arguments[-1]) / len(self.rows))
        return uncounted(self, *arguments)

    monkeypatch.setattr(batches.Batches, "contributions", counted)
    lean, lean_passes = sb.fit("z ~ a", table, coords=XY, model=kind()), list(passes)
    monkeypatch.setattr(layouts, "_LEAN_UNITS", np.inf)
    plain = sb.fit("z ~ a", table, coords=XY, model=kind())
    assert (lean.method, lean.details["approximation"], lean.converged) == ("blocks", "ep", True)
    assert min(lean_passes) < 1 and sum(lean_passes) < sum(passes) - sum(lean_passes)
    assert lean.loglik == pytest.approx(plain.loglik, abs=0.02)
    assert np.all(np.abs(lean.params - plain.params) < 0.05 * plain.bse)
    assert np.all(np.abs(lean.spatial - plain.spatial).estimate < 0.05 * plain.spatial.std_error)
    np.testing.assert_allclose(lean.bse, plain.bse, rtol=0.03)
    np.testing.assert_allclose(lean.spatial.std_error, plain.spatial.std_error, rtol=0.05)


def test_the_default_logit_recovers_the_variance_that_laplace_understates(table):
    default, laplace = (
        sb.fit("z ~ a", table, coords=XY, model=sb.SpatialLogit(block_method=method)).spatial.loc["variance"]
        for method in (None, "laplace")
    )
    assert laplace.upper < 2 and abs(default.estimate - 2) < 3 * default.std_error


def test_a_wide_factor_leaves_the_other_errors_alone(table):
    wide = table.assign(g=np.random.default_rng(1).integers(100, size=len(table)).astype(str))
    none, some = (sb.fit(formula, wide, coords=XY, model=sb.SpatialLogit()) for formula in ("z ~ a", "z ~ a + C(g)"))
    assert some.bse["a"] == pytest.approx(none.bse["a"], rel=0.03)


def test_a_dense_fit_with_many_coefficients_has_their_curvature_from_one_pass(monkeypatch):
    table = survey(200)
    table = table.loc[table.index.repeat(4)].assign(g=np.random.default_rng(0).integers(24, size=800).astype(str))
    table["z"] ^= np.random.default_rng(1).random(800) < 0.2
    lean = sb.fit("z ~ a + C(g)", table, coords=XY, model=sb.SpatialLogit())
    monkeypatch.setattr(layouts, "_LEAN_TERMS", np.inf)
    plain = sb.fit("z ~ a + C(g)", table, coords=XY, model=sb.SpatialLogit())
    assert lean.method == "ep" and np.all(np.abs(lean.params - plain.params) < 0.05 * plain.bse)
    np.testing.assert_allclose(lean.bse, plain.bse, rtol=0.03)
