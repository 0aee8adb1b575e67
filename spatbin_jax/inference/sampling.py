"""Fitting by MCMC, for any model that can give a likelihood conditional on its latent variables."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spatbin_jax.errors import InputError, Message
from spatbin_jax.inference.estimate import Columns, Estimate, LatentDraws, Wanted
from spatbin_jax.inference.given_priors import check_coefficient_prior, spatial_priors
from spatbin_jax.inference.mcmc import diagnostics, run_nuts
from spatbin_jax.inference.optimize import Optimum
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.priors import NumPyroPrior, Prior, distribution_in_words, priors_in_words
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.uncertainty import Uncertainty
from spatbin_jax.options import Domain, refuse_endless
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.memory import refuse_past_quota

_WORST_R_HAT, _LEAST_SIZE = 1.05, 100
_LATENT_DRAWS, _BATCH = 800, 256


@dataclass(frozen=True)
class Hierarchy:
    space: Space
    domains: Mapping[str, Domain]
    # A NumPyro distribution's name and arguments, for each spatial parameter that has no prior in the space.
    priors: Mapping[str, tuple[Any, ...]]
    beta: np.ndarray  # where the coefficients start
    latent: np.ndarray  # where the unconstrained latent variables start
    # From params and those variables: the conditional log-likelihood, their log prior, and what prediction needs.
    terms: Callable[[dict[str, Any], Array], tuple[Array, Array, Array]]
    spread: float = np.inf  # of the default normal prior on the coefficients, which is flat if this is infinite
    unit: str = ""  # of distances


def _priors(hierarchy: Hierarchy, settings: Settings) -> tuple[dict[str, Any], str]:
    """The prior of each free spatial parameter, and a sentence that states those and the coefficients'."""
    from numpyro import distributions

    def default(name: str) -> Prior:
        kind, *arguments = hierarchy.priors[name]
        return NumPyroPrior(getattr(distributions, kind)(*arguments))

    defaults = {one.name: one.prior or default(one.name) for one in hierarchy.space.spatial if not one.fixed}
    priors: dict[str, Any] = spatial_priors(defaults, settings.priors, hierarchy.domains)
    coefficients = None
    if "beta" in settings.priors:
        check_coefficient_prior(settings.priors["beta"], hierarchy.space.coefficients)
        coefficients = f"beta ~ {distribution_in_words(settings.priors['beta'])}"
    elif np.isfinite(hierarchy.spread):
        coefficients = f"Normal(0, {hierarchy.spread:.3g}) on the coefficients of the orthonormalised design"
    return priors, priors_in_words(priors, coefficients, hierarchy.unit)


def sample_posterior(hierarchy: Hierarchy, settings: Settings, kind: str) -> Estimate:
    if settings.std_errors != "auto" or settings.near is not None:
        raise InputError("Method 'mcmc' gives posterior intervals, so it has no std_errors and no profile likelihood.")
    space, n_coefficients = hierarchy.space, hierarchy.space.coefficients
    priors, stated = _priors(hierarchy, settings)
    basis = np.eye(n_coefficients) if settings.basis is None else settings.basis

    def unpack(position: Array) -> tuple[dict[str, Any], Array, Array]:
        beta, spatial, latent = jnp.split(position, [n_coefficients, n_coefficients + len(priors)])
        if "beta" in settings.priors:
            total = settings.priors["beta"].log_prob(basis @ beta).sum()
        else:
            total = -beta @ beta / (2 * hierarchy.spread**2)
        params = {"beta": beta} | {one.name: one.lower for one in space.spatial if one.fixed}
        for (name, prior), unbounded in zip(priors.items(), spatial, strict=True):
            params[name] = prior.natural(unbounded, jnp)
            total += prior.log_density(unbounded, jnp)
        return params, total, latent

    def log_density(position: Array) -> Array:
        params, prior, latent = unpack(position)
        return prior + sum(hierarchy.terms(params, latent)[:2])

    def record(position: Array) -> tuple[Array, Array, Array]:
        params, _, latent = unpack(position)
        loglik, _, kept = hierarchy.terms(params, latent)
        spatial = [jnp.log(params[one.name]) if one.log else params[one.name] for one in space.spatial]
        return jnp.concatenate([params["beta"], jnp.array(spatial)]), loglik, kept

    starts = [prior.unbounded(jnp.float64(space.parameter(name).start), jnp) for name, prior in priors.items()]
    inside = np.nan_to_num(starts, posinf=0, neginf=0)
    centre = np.r_[hierarchy.beta, inside, hierarchy.latent]
    refuse_endless("warmup", settings.warmup)
    refuse_endless("draws", settings.draws)
    work = f"{settings.chains:,} chains of {settings.draws:,} draws"
    refuse_past_quota(work, 8.0 * settings.chains * settings.draws * len(centre), "Lower `chains` or `draws`.")
    chains = run_nuts(log_density, centre, settings.chains, settings.warmup, settings.draws, settings.seed)
    theta, loglik, latent = jax.device_get(
        jax.jit(lambda flat: lax.map(record, flat))(chains.positions.reshape(-1, len(centre)))
    )
    if not np.all(np.isfinite(loglik)):
        raise InputError(
            Message("The likelihood is zero where a chain started. Check `fixed` and `start`, or hold the shape at 0.")
        )

    draws = theta.reshape(settings.chains, settings.draws, -1)
    r_hat, size = diagnostics(
        np.concatenate([draws[..., :n_coefficients] @ basis.T, draws[..., n_coefficients:]], axis=2)
    )
    divergences, middle = (
        int(chains.divergent.sum()),
        np.r_[theta[:, :n_coefficients].mean(axis=0), np.median(theta[:, n_coefficients:], axis=0)],
    )
    covariance = np.atleast_2d(np.cov(theta.T)) * np.outer(space.free, space.free)
    failure = _failure(r_hat[space.free], size[space.free], divergences, len(theta))
    optimum = Optimum(middle, float(loglik.mean()), 0 * middle, np.linalg.pinv(covariance), settings.draws, failure)
    description = f"posterior standard deviations and quantiles, from {settings.chains} chains"
    uncertainty = Uncertainty(covariance, middle, np.zeros(len(middle), bool), "posterior", description, draws=draws)
    thin = -(-len(theta) // _LATENT_DRAWS)
    details = {
        "r_hat": np.where(space.free, r_hat, 1),
        "ess": np.where(space.free, size, len(theta)),
        "divergences": divergences,
    }
    notes = f"Divergent transitions: {divergences}, after {settings.warmup} iterations of warm-up a chain.", stated
    kind, kept = f"posterior mean of the log-likelihood given {kind}", LatentDraws(theta[::thin], latent[::thin])
    return Estimate("mcmc", kind, False, space, optimum, uncertainty, notes, details, latent_draws=kept)


def _failure(r_hat: np.ndarray, size: np.ndarray, divergences: int, draws: int) -> str | None:
    faults = []
    if not np.all(r_hat < _WORST_R_HAT):
        faults.append(f"R-hat reaches {r_hat.max():.2f}")
    if not np.all(size >= _LEAST_SIZE):
        faults.append(f"an effective size is only {size.min():.0f}")
    if divergences > draws / 1000:
        faults.append(f"{divergences} transitions diverged")
    remedy = "Raise `warmup` and `draws`, give tighter `priors`, or hold a parameter with `fixed`."
    return f"The chains are not reliable: {'; '.join(faults)}. {remedy}" if faults else None


def stacked_params(space: Space, thetas: np.ndarray) -> dict[str, np.ndarray]:
    """`params` with a leading axis over the rows of `thetas`."""
    each = [space.values(theta) for theta in thetas]
    return {name: np.array([one[name] for one in each]) for name in each[0]}


def in_batches(sites: int) -> Iterator[tuple[np.ndarray, int]]:
    """Rows in batches of one length, so that they share compiled code; and how many of each are not repeats."""
    for start in range(0, sites, _BATCH):
        progress.report(f"Predicting: {start:,} of {sites:,}")
        yield np.minimum(np.arange(start, start + _BATCH), sites - 1), min(_BATCH, sites - start)


def summarise_draws(chances: Callable[[np.ndarray], tuple[Any, Any]], sites: int, wanted: Wanted) -> Columns:
    """`chances(rows)` gives the rows' mean probabilities, and their (draws, rows) draws."""
    tails = {"lower": (1 - wanted.level) / 2, "upper": (1 + wanted.level) / 2, "median": 0.5}
    names = ["probability", "lower", "upper", *["median"] * wanted.median, *["exceedance"] * bool(wanted.exceed)]
    found = {name: np.empty(sites) for name in names}
    for rows, _ in in_batches(sites):
        mean, draws = chances(rows)
        batch = dict(zip(tails, np.quantile(draws, list(tails.values()), axis=0), strict=True)) if wanted.level else {}
        # A rare event's mean can lie above the central interval.
        batch |= {"lower": np.minimum(batch.get("lower", 1), mean), "upper": np.maximum(batch.get("upper", 0), mean)}
        batch |= {"probability": mean, "exceedance": np.mean(draws > (wanted.exceed or 0), axis=0)}
        for name in names:
            found[name][rows] = batch[name]
    return found


def chosen_draws(available: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` of the stored draws at random. None is used again until all have been."""
    return np.resize(rng.permutation(available), count)
