"""The parts of a study's design that are neither fixed coefficients nor the one lasting field.

The formula gives them, and the latent models take them. Their values by row travel in `Sites.inputs`, under the
keys that are named here.
"""

from dataclasses import dataclass

# The key of each row's time, as a number.
TIME = "time"
# Codes for a new site that has no level of a grouping: its effect is zero, or its probability is averaged over effects.
NO_EFFECT, AVERAGED = -1, -2


@dataclass(frozen=True)
class Grouping:
    """Normal effects for the levels of a factor, as (columns | name) in lme4. With || each column has its own."""

    name: str  # such as "village" or "district:village"
    levels: int  # that the fit saw. A code from here up is a new level, and different new levels have different codes
    columns: tuple[str, ...] = ("Intercept",)

    @property
    def codes(self) -> str:
        """The key of each row's level, as an integer."""
        return f"level[{self.name}]"

    @property
    def values(self) -> str | None:
        """The key of the (rows, columns) values that the effects multiply; None for an intercept alone."""
        return None if self.columns == ("Intercept",) else f"values[{'+'.join(self.columns)}|{self.name}]"


@dataclass(frozen=True)
class Smooth:
    """A penalised spline. Its straight-line part, if it has one, is an ordinary coefficient.

    The rest is columns at the end of the design, whose coefficients are independent normals of one variance. They are
    scaled so that at a variance of one the curve's mean square over the data is one.
    """

    name: str  # such as "s(depth)", or "s(depth):soil[clay]" for one level of `by`
    start: int  # its first penalised column in the design
    stop: int

    @property
    def parameter(self) -> str:
        return f"wiggliness[{self.name}]"


@dataclass(frozen=True)
class Varying:
    """A field that multiplies a covariate."""

    name: str  # such as "field(depth)"

    @property
    def values(self) -> str:
        """The key of the covariate."""
        return f"values[{self.name}]"


@dataclass(frozen=True)
class Structure:
    groupings: tuple[Grouping, ...] = ()
    smooths: tuple[Smooth, ...] = ()
    varying: tuple[Varying, ...] = ()
    timed: bool = False

    def __bool__(self) -> bool:
        return bool(self.groupings or self.smooths or self.varying or self.timed)

    @property
    def penalised_columns(self) -> int:
        return sum(one.stop - one.start for one in self.smooths)
