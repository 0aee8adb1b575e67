"""The table of methods: what "auto" picks, and what becomes of options that the method has no use for."""

import warnings

import pytest

import spatbin_jax as sb
from spatbin_jax.latent.fitting.methods import Size, automatic
from tests.support import field, quick_fit

TABLE = field()


@pytest.mark.parametrize(
    ("size", "in_blocks", "wanted"),
    [
        (Size("probit", 500, 500, 1, 0.3), False, "ep"),
        (Size("probit", 500, 500, 1, 0.3, needs_sampler=True), False, "genz"),
        (Size("probit", 500, 500, 1, 0.3, needs_sampler=True), True, "ep"),
        (Size("probit", 100, 501, 5, 0.3, needs_sampler=True), False, "ep"),
        (Size("logit", 100, 2000, 20, 0.3), False, "ep"),
        (Size("logit", 100, 2000, 20, 0.3, may_use_laplace=True), True, "laplace"),
        (Size("logit", 100, 2000, 20, 0.01, may_use_laplace=True), True, "ep"),
        (Size("logit", 100, 500, 5, 0.5, may_use_laplace=True), True, "ep"),
        (Size("logit", 10**6, 10**6, 1, 0.3), True, "ep"),
    ],
)
def test_auto(size, in_blocks, wanted):
    assert automatic(size, in_blocks) == wanted


@pytest.mark.parametrize(
    ("name", "options", "named"),
    [
        ("probit", {"points": 4096, "chains": 2}, "'ep' has no use for `points` or `chains`"),
        ("probit", {"replicates": 50}, "hessian standard errors, has no use for `replicates`"),
        ("logit", {"model": sb.SpatialLogit(accelerate=False)}, "`accelerate`"),
        ("logit", {"model": sb.SpatialLogit(merge=True), "method": "laplace"}, "`merge`"),
        ("cross-ratio", {"replicates": 50, "warmup": 100}, "`replicates` or `warmup`"),
    ],
)
def test_an_unused_option_is_named(name, options, named):
    with pytest.warns(UserWarning, match=named):
        assert quick_fit(name, TABLE, **options).converged


def test_mcmc_names_the_block_size_and_the_optimisers_options():
    options = {"model": sb.SpatialLogit(block_size=8), "method": "mcmc", "chains": 2, "warmup": 20, "draws": 20}
    with warnings.catch_warnings(record=True, action="always") as caught:
        quick_fit("logit", TABLE[:30], "z ~ 1", max_steps=9, **options)
    assert any("no use for `max_steps` or `block_size`" in str(one.message) for one in caught)
