import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special, stats
from statsmodels.stats.proportion import proportion_confint

from spatbin_jax.validation.scores import reliability, scores


def test_scores_of_counts_match_other_packages_on_their_rows():
    rng = np.random.default_rng(0)
    p, trials = rng.integers(1, 20, 80) / 20, rng.integers(1, 6, 80)
    y = rng.binomial(trials, p)
    rows, each = np.concatenate([np.arange(n) < k for k, n in zip(y, trials, strict=True)]) * 1.0, np.repeat(p, trials)
    logit, family = special.logit(each), sm.families.Binomial()
    wanted = {
        "log_loss": -stats.bernoulli.logpmf(rows, each).mean(),
        "brier": np.mean((rows - each) ** 2),
        "auc": stats.mannwhitneyu(each[rows == 1], each[rows == 0]).statistic / (rows.sum() * (1 - rows).sum()),
        "calibration_intercept": sm.GLM(rows, np.ones(len(rows)), family, offset=logit).fit().params[0],
        "calibration_slope": sm.GLM(rows, sm.add_constant(logit), family).fit().params[1],
    }
    assert scores(y, trials, p) == pytest.approx(wanted, abs=2e-4)
    bins = reliability(y, trials, p)
    assert (bins.trials @ bins[["observed", "predicted"]]).tolist() == pytest.approx([y.sum(), trials @ p])
    wilson = proportion_confint(bins.observed * bins.trials, bins.trials, method="wilson")
    np.testing.assert_allclose(bins[["lower", "upper"]].T, wilson)


def test_a_certain_prediction_is_not_clipped():
    y, trials = np.array([0.0, 1, 0, 1]), np.ones(4)
    assert scores(y, trials, np.array([0, 1, 0.5, 0.5]))["log_loss"] == pytest.approx(np.log(2) / 2)
    assert scores(y, trials, np.array([0, 0, 0.5, 0.5]))["log_loss"] == np.inf
