"""Penalised-complexity priors, for the `priors` of `fit`. Each is set by one statement about its tail."""

from spatbin_jax.inference.priors import Prior, RangePrior, SdPrior
from spatbin_jax.options import LEVEL, POSITIVE

__all__ = ["pc_range", "pc_sd"]


def pc_sd(above: float, probability: float) -> Prior:
    """For a variance: its square root, the standard deviation, is above `above` with this probability.

    For the probit's `nugget`, it is about the field's standard deviation divided by that of the noise.
    """
    POSITIVE.check("above", above)
    LEVEL.check("probability", probability)
    return SdPrior(float(above), float(probability))


def pc_range(below: float, probability: float) -> Prior:
    """For a field's range: its practical range is below `below` with this probability.

    The practical range is the distance at which the correlation falls to 0.05, in the units of the fit's distances.
    """
    POSITIVE.check("below", below)
    LEVEL.check("probability", probability)
    return RangePrior(float(below), float(probability))
