"""The likelihood that a max-stable fit maximised, laid out again."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from jax import Array

from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.fit_data import LaidOut, Regression, SingleTrials
from spatbin_jax.inference.sites import Sites
from spatbin_jax.models.max_stable.assumptions import Assumptions
from spatbin_jax.models.max_stable.by_pairs import MOST_PAIRS
from spatbin_jax.models.max_stable.exact import ExactData, max_stable_exact, max_stable_exact_data
from spatbin_jax.models.max_stable.pairwise import max_stable_pairwise, max_stable_pairwise_data
from spatbin_jax.models.pairs.choosing import PairRule, choose_pairs
from spatbin_jax.models.pairs.data import pairwise_likelihood

_OTHER_RESPONSES = (
    "The exact max-stable likelihood sums over subsets of the events, so its arrays' shapes depend on the responses. "
    "To change those, fit with method='pairwise'."
)


@dataclass(frozen=True)
class _Exact:
    loglik: Callable[..., Array]

    def __call__(self, params: Mapping[str, Any], rows: Regression, layout: tuple[ExactData, SingleTrials]) -> Array:
        data, trials = layout
        single = trials.spread(rows)
        sites = data.sites._replace(X=single.X, offset=single.offset)
        return self.loglik(params, data._replace(sites=sites)) + rows.log_binomials


def own_likelihood(model: Assumptions, estimate: Estimate, sites: Sites) -> LaidOut:
    single = sites.one_trial_each()
    data = model.knot_data(single, model.knot_positions(sites, estimate.choices))
    if estimate.method == "exact":
        layout = max_stable_exact_data(data), SingleTrials.of(sites)
        return LaidOut(_Exact(model.at_stated_shape(max_stable_exact)), layout, refusal=_OTHER_RESPONSES)
    pairs, weights, *_ = choose_pairs(single, PairRule.of(model), budget=MOST_PAIRS)
    paired = max_stable_pairwise_data(data, pairs, weights=weights)
    return pairwise_likelihood(model.at_stated_shape(max_stable_pairwise), paired, sites)
