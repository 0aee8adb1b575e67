"""Checking the priors that a user gives, and putting them in the place of the defaults."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from spatbin_jax.errors import InputError, Message
from spatbin_jax.inference.priors import (
    CoefficientPrior,
    NumPyroPrior,
    Prior,
    RangePrior,
    SdPrior,
    distribution_in_words,
)
from spatbin_jax.inference.whole_prior import WholePrior
from spatbin_jax.options import REAL, Domain


def _check_distribution(name: str, given: Any, domain: Domain, shapes: list[tuple[int, ...]]) -> None:
    from numpyro.distributions import Distribution, biject_to

    if not isinstance(given, Distribution):
        message = "`priors` takes NumPyro distributions, and sb.priors.pc_sd and pc_range where they suit; not {}={!r}."
        raise InputError(Message(message, name, given))
    if given.batch_shape + given.event_shape not in shapes:
        raise InputError(f"The prior for {name} must have shape {' or '.join(map(str, shapes))}.")
    if name in ("beta", "detection"):
        suits = all(np.all(given.support(jnp.full(given.shape(), end))) for end in (-1e9, 1e9))
    else:
        suits = not given.support.is_discrete and all(
            domain.holds(end) for end in biject_to(given.support)(jnp.array([-3.0, 3.0])).tolist()
        )
    if not suits:
        raise InputError(f"The prior for {name} must be over its values, each {domain.words}.")


def _restated(name: str, default: Prior | None, given: SdPrior | RangePrior) -> Prior:
    """The default knows the parameter's scale, and the user's statement sets its tail."""
    if isinstance(default, WholePrior):
        default = default.stated
    if isinstance(given, SdPrior) and isinstance(default, SdPrior):
        return replace(default, above=given.above, probability=given.probability)
    if isinstance(given, RangePrior) and isinstance(default, RangePrior):
        return replace(default, below=given.below, probability=given.probability, coarser=())
    raise InputError(
        f"The prior for {name} does not suit it: pc_sd is for a variance or the nugget, and pc_range for a field's "
        "range. Any parameter takes a NumPyro distribution."
    )


def spatial_priors(
    defaults: Mapping[str, Prior | None], given: Mapping[str, Any], domains: Mapping[str, Domain]
) -> dict[str, Prior | None]:
    """`defaults` has every free spatial parameter."""
    found = dict(defaults)
    for name, prior in given.items():
        if name == "beta":
            continue
        if name not in defaults:
            message = "`priors` takes NumPyro distributions, pc_sd or pc_range for {}; not for {!r}."
            raise InputError(Message(message, ", ".join(["beta", *defaults]), name))
        if isinstance(prior, SdPrior | RangePrior):
            found[name] = _restated(name, defaults[name], prior)
        else:
            _check_distribution(name, prior, domains[name], shapes=[()])
            found[name] = NumPyroPrior(prior)
    return found


def check_coefficient_prior(given: Any, count: int, name: str = "beta") -> None:
    _check_distribution(name, given, REAL, shapes=[(), (count,)])


def normal_coefficient_prior(name: str, given: Any, basis: np.ndarray) -> CoefficientPrior:
    """`given` is about the user's coefficients, which are `basis` times the model's."""
    from numpyro.distributions import ExpandedDistribution, Independent, MultivariateNormal, Normal

    count = len(basis)
    check_coefficient_prior(given, count, name)
    while isinstance(given, Independent | ExpandedDistribution):
        given = given.base_dist
    if isinstance(given, Normal):
        precision = np.diag(np.broadcast_to(np.asarray(given.scale, float) ** -2, count))
    elif isinstance(given, MultivariateNormal):
        precision = np.asarray(given.precision_matrix, float)
    else:
        message = "The prior for {} must be Normal or MultivariateNormal, not {}. Any other needs method='mcmc'."
        raise InputError(Message(message, name, type(given).__name__))
    mean = np.broadcast_to(np.asarray(given.loc, float), count)
    return CoefficientPrior(
        mean=np.linalg.solve(basis, mean),
        precision=basis.T @ precision @ basis,
        words=f"{name} ~ {distribution_in_words(given)}",
    )
