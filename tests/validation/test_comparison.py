from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import spatbin_jax as sb
from tests.support import field, in_conditional_blocks, quick_fit

TABLE = field().assign(half=lambda table: np.where(table.x > 7, "east", "west"))


@pytest.fixture(scope="module")
def fit():
    return quick_fit("probit", TABLE)


class TestCompare:
    def test_full_likelihoods_rank_by_aic(self, fit):
        fits = {
            "flat": quick_fit("probit", TABLE, "z ~ 1"),
            "probit": fit,
            "logit": quick_fit("logit", TABLE[::-1], priors=False),
        }
        table = sb.compare(fits)
        assert table.index[-1] == "flat" and table.difference.iloc[0] == 0 and table.difference.is_monotonic_increasing
        assert table.criterion.probit == pytest.approx(2 * 4 - 2 * fit.loglik)

    def test_takeuchis_criterion_is_named_and_never_meets_an_aic_unmarked(self, fit):
        with in_conditional_blocks():
            blocks = quick_fit(
                "probit", TABLE, model=sb.SpatialProbit(block_size=4, block_neighbors=8), method="blocks"
            )
        assert "TIC" in blocks.summary().facts and "AIC" not in blocks.summary().facts
        with pytest.warns(UserWarning, match="'dense' has an AIC, and 'blocks' has Takeuchi's"):
            table = sb.compare({"dense": fit, "blocks": blocks})
        assert table.kind.to_dict() == {"dense": "AIC", "blocks": "TIC"}

    def test_a_composite_likelihood_meets_only_its_like(self, fit):
        pairs = quick_fit("cross-ratio", TABLE)
        assert sb.compare(quick_fit("cross-ratio", TABLE, "z ~ 1"), pairs).index.tolist() == ["fit 2", "fit 1"]
        for other, message in [
            (fit, "one has a composite likelihood and one a full one.*by='cv'"),
            (quick_fit("cross-ratio", TABLE, model=sb.CrossRatio(neighbors=8)), "different models, pairs"),
            (quick_fit("cross-ratio", TABLE, std_errors="naive"), "no criterion"),
            (quick_fit("cross-ratio", TABLE[1:]), "different responses or sites"),
            ("z ~ a", "two fits or more"),
        ]:
            with pytest.raises(sb.InputError, match=message):
                sb.compare([pairs, other])

    def test_any_fits_rank_by_cross_validation(self, fit):
        table = sb.compare(quick_fit("cross-ratio", TABLE, "z ~ 1"), fit, by="cv", folds=TABLE.half)
        wanted = sb.cross_validate(fit, folds=TABLE.half).scores.loc["spatial", ["log_loss", "auc"]]
        pd.testing.assert_series_equal(table.iloc[0][wanted.index].astype(float), wanted, check_names=False)

    def test_given_folds_need_one_order_of_rows(self, fit):
        with pytest.raises(sb.InputError, match="one order"):
            sb.compare(fit, quick_fit("probit", TABLE[::-1]), by="cv", folds=TABLE.half.to_numpy())

    def test_an_unconverged_fit_ranks_last(self, fit):
        stuck = replace(fit.estimate, optimum=replace(fit.estimate.optimum, value=0.0, failure="It ran away."))
        with pytest.warns(sb.ConvergenceWarning, match="ranks last"):
            assert sb.compare(replace(fit, estimate=stuck), fit).converged.tolist() == [True, False]
