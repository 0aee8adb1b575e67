"""The options, terms and methods that do not go together."""

from spatbin_jax.errors import DataWarning, InputError, Message, warn
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import EFFECTIVE_WEIGHT
from spatbin_jax.latent.choices import LatentOptions
from spatbin_jax.latent.covariance.persistence import typical_gap
from spatbin_jax.latent.fitting.methods import METHODS
from spatbin_jax.latent.observations.entries import is_imperfect
from spatbin_jax.latent.regression import LatentRegression


def check_options(options: LatentOptions, method: str) -> None:
    if options.knots is not None and method != "mcmc":
        raise InputError(Message("In this model, knots are for method='mcmc'."))
    if options.block_method and method not in ("auto", "blocks"):
        raise InputError(Message("block_method is for method='blocks', not {!r}.", method))
    if (options.block_size or options.block_neighbors) and method in METHODS:
        raise InputError(Message("block_size and block_neighbors are for method='blocks', not {!r}.", method))


def check_terms(model: LatentRegression, options: LatentOptions, sites: Sites, method: str) -> None:
    if is_imperfect(sites) and (method not in ("auto", "ep", "blocks") or options.block_method == "laplace"):
        message = (
            "Imperfect observations are fitted by expectation propagation alone. Use method='ep' or method='blocks'"
        )
        raise InputError(Message(message + (", and leave out `block_method`." if options.block_method else ".")))
    if EFFECTIVE_WEIGHT in sites.inputs and method in ("mcmc", "genz", "pairwise", "em"):
        raise InputError(Message("Method {!r} takes no `survey_weights`. Leave `method` out.", method))
    if not (model.is_plain or method in ("auto", "blocks") or (method in METHODS and METHODS[method].takes_terms)):
        message = "Method {!r} takes one spatial field, and no groups, smooths, times or varying coefficients."
        raise InputError(Message(message + " Use method='ep' or method='blocks'.", method))


def check_gaps(model: LatentRegression, sites: Sites, precision: str) -> None:
    """The correlation across one unit of time would round to zero or one."""
    if "rho[time]" not in model.covariance.domains:
        return
    gap = typical_gap(sites)
    if precision == "float32" and not 0.2 <= gap <= 100:
        message = "Times are typically {:.3g} apart, and float32 needs a gap near 1. Rescale them, or leave out"
        raise InputError(Message(message + " `precision`.", gap))
    if gap < 0.01:
        message = (
            "Times are typically {:.3g} apart, so their correlation cannot be found below {:.2g}: across one unit of "
            "time it would round to zero. Give the times in a smaller unit."
        )
        warn(Message(message, gap, 1e-300**gap), DataWarning)
