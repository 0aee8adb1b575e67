"""The warning for options that a fit's method had no use for."""

from spatbin_jax.errors import Message, warn
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.settings import Settings
from spatbin_jax.latent.fitting.methods import METHODS
from spatbin_jax.models.protocol import Model

_OF_CHAINS, _OF_OPTIMISER = ("chains", "warmup", "draws"), ("optimizer", "max_steps")


def warn_of_unused_options(model: Model, settings: Settings, estimate: Estimate) -> None:
    taken = [*(_OF_CHAINS if estimate.method == "mcmc" else _OF_OPTIMISER)]
    taken += METHODS[estimate.method].options if estimate.method in METHODS else ()
    taken += ["replicates"] if estimate.uncertainty.method in ("bootstrap", "simulation") else []
    names, unset = ("points", "replicates", *_OF_CHAINS, *_OF_OPTIMISER), Settings()
    unused = [name for name in names if name not in taken and getattr(settings, name) != getattr(unset, name)]
    unused += model.unused_options(estimate)
    if "temporal" in unused:
        unused.remove("temporal")
        warn(Message("`temporal` has no use in a fit without times. Name their column with `time`."), UserWarning)
    if unused:
        errors = f", with {estimate.uncertainty.method} standard errors," if "replicates" in unused else ""
        them = "them" if len(unused) > 1 else "it"
        listed = " or ".join(f"`{one}`" for one in unused)
        # Every word here is the package's own, so the finished text can be the template.
        warn(
            Message(
                f"A fit by method={estimate.method!r}{errors} has no use for {listed}. "
                f"Leave {them} out, or choose a method that takes {them}."
            ),
            UserWarning,
        )
