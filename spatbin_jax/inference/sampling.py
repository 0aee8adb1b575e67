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
from spatbin_jax.inference.mcmc import diagnostics, run_nuts
from spatbin_jax.inference.optimize import Optimum
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.uncertainty import Uncertainty
from spatbin_jax.options import REAL, Domain
from spatbin_jax.runtime import progress

_WORST_R_HAT, _LEAST_SIZE = 1.05, 100
_LATENT_DRAWS, _BATCH = 800, 256


@dataclass(frozen=True)
class Hierarchy:
    space: Space
    domains: Mapping[str, Domain]
    priors: Mapping[str, tuple[Any, ...]]  # a NumPyro distribution's name and arguments, for each spatial parameter
    beta: np.ndarray  # where the coefficients start
    latent: np.ndarray  # where the unconstrained latent variables start
    # From params and those variables: the conditional log-likelihood, their log prior, and what prediction needs.
    terms: Callable[[dict[str, Any], Array], tuple[Array, Array, Array]]


def _spread(hierarchy: Hierarchy) -> float:
    """Of the default prior on coefficients: wider where an offset or the link puts them far from zero."""
    return max(5.0, 2 * float(np.abs(hierarchy.beta).max(initial=0)))


def _spans(prior: Any, domain: Domain, everywhere: bool) -> bool:
    """Whether a prior keeps to a domain, or if it must, covers the whole line."""
    from numpyro.distributions import biject_to

    if everywhere:
        return all(np.all(prior.support(jnp.full(prior.shape(), end))) for end in (-1e9, 1e9))
    return all(domain.holds(end) for end in biject_to(prior.support)(jnp.array([-3.0, 3.0])).tolist())


def _priors(hierarchy: Hierarchy, settings: Settings) -> tuple[dict[str, Any], str]:
    """The prior of each free parameter, and a sentence that states them."""
    from numpyro import distributions

    free = [one.name for one in hierarchy.space.spatial if not one.fixed]
    priors = {name: getattr(distributions, hierarchy.priors[name][0])(*hierarchy.priors[name][1:]) for name in free}
    for name, prior in settings.priors.items():
        if name not in ("beta", *free) or not isinstance(prior, distributions.Distribution):
            raise InputError(f"`priors` takes NumPyro distributions for beta, {', '.join(free)}; not {name}={prior!r}.")
        shapes = [(), (hierarchy.space.coefficients,)] if name == "beta" else [()]
        if prior.batch_shape + prior.event_shape not in shapes:
            raise InputError(f"The prior for {name} must have shape {' or '.join(map(str, shapes))}.")
        domain = REAL if name == "beta" else hierarchy.domains[name]
        if not _spans(prior, domain, everywhere=name == "beta"):
            raise InputError(f"The prior for {name} must be over its values, each {domain.words}.")
        priors[name] = prior

    def words(prior: Any) -> str:
        values = (np.ravel(getattr(prior, name, np.nan)) for name in prior.arg_constraints)
        return f"{type(prior).__name__}({', '.join('/'.join(f'{one:.3g}' for one in value) for value in values)})"

    stated = [f"{name} ~ {words(prior)}" for name, prior in priors.items()]
    if "beta" not in priors:
        stated.insert(0, f"Normal(0, {_spread(hierarchy):.3g}) on the coefficients of the orthonormalised design")
    return priors, f"Priors: {'; '.join(stated)}."


def sample_posterior(hierarchy: Hierarchy, settings: Settings, kind: str) -> Estimate:
    from numpyro.distributions import biject_to

    if settings.std_errors != "auto" or settings.near is not None:
        raise InputError("Method 'mcmc' gives posterior intervals, so it has no std_errors and no profile likelihood.")
    space, (priors, stated), n_coefficients = (
        hierarchy.space,
        _priors(hierarchy, settings),
        hierarchy.space.coefficients,
    )
    free = [one for one in space.spatial if not one.fixed]
    transforms, basis = [biject_to(priors[one.name].support) for one in free], settings.basis
    basis = np.eye(n_coefficients) if basis is None else basis

    def unpack(position: Array) -> tuple[dict[str, Any], Array, Array]:
        beta = position[:n_coefficients]
        prior = (
            priors["beta"].log_prob(basis @ beta).sum()
            if "beta" in priors
            else -beta @ beta / (2 * _spread(hierarchy) ** 2)
        )
        params = {"beta": beta} | {one.name: one.lower for one in space.spatial if one.fixed}
        for one, transform, value in zip(
            free, transforms, position[n_coefficients : n_coefficients + len(free)], strict=True
        ):
            params[one.name] = transform(value)
            prior += priors[one.name].log_prob(params[one.name]) + transform.log_abs_det_jacobian(
                value, params[one.name]
            )
        return params, prior, position[n_coefficients + len(free) :]

    def log_density(position: Array) -> Array:
        params, prior, latent = unpack(position)
        return prior + sum(hierarchy.terms(params, latent)[:2])

    def record(position: Array) -> tuple[Array, Array, Array]:
        params, _, latent = unpack(position)
        loglik, _, kept = hierarchy.terms(params, latent)
        spatial = [jnp.log(params[one.name]) if one.log else params[one.name] for one in space.spatial]
        return jnp.concatenate([params["beta"], jnp.array(spatial)]), loglik, kept

    inside = [
        np.nan_to_num(transform.inv(one.start), posinf=0, neginf=0)
        for one, transform in zip(free, transforms, strict=True)
    ]
    centre = np.r_[hierarchy.beta, inside, hierarchy.latent]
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
