"""The parts of a study's design that are neither fixed coefficients nor the one lasting field.

The formula gives them, and the latent models take them. Their values by row travel in `Sites.inputs`, under the
keys that are named here.
"""

from dataclasses import dataclass, field

from spatbin_jax.geometry.graphs import Graph

# The key of each row's time, as a number.
TIME = "time"
# Codes for a new site that has no level of a grouping: its effect is zero, or its probability is averaged over effects.
NO_EFFECT, AVERAGED = -1, -2
# The keys of the chances that a test finds a true yes, and a true no.
SENSITIVITY, SPECIFICITY = "sensitivity", "specificity"
# For visits: the keys of the site's number, of the design of detection, and of its offset.
SITE, DETECTION, DETECTION_OFFSET = "site", "detection", "detection offset"
# The keys of each row's sampling weight, over the mean of those; and of how many trials each of its own counts for.
SURVEY_WEIGHT, EFFECTIVE_WEIGHT = "survey weight", "effective weight"
# The kinds of grouping whose levels are the areas of a graph.
OF_AREAS = ("bym2", "icar")
# This begins the name of each term, smooth and grouping of detection.
OF_DETECTION = "detection:"


@dataclass(frozen=True)
class Grouping:
    """Normal effects for the levels of a factor, as (columns | name) in lme4. With || each column has its own."""

    name: str  # such as "village" or "district:village"
    levels: int  # that the fit saw. A code from here up is a new level, and different new levels have different codes
    columns: tuple[str, ...] = ("Intercept",)
    # Or one of OF_AREAS, whose levels are all the graph's areas, surveyed or not; or "ar1", whose levels are `times`.
    kind: str = "independent"
    times: tuple[float, ...] = ()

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
class Detection:
    """Each row is a visit, on which a species that is there may be missed.

    Detection's coefficients are among the model's. Its design, `inputs[DETECTION]`, is as wide as X, and each of the
    two has zeros in the other's columns. Its smooths are among the structure's.
    """

    start: int  # its first unpenalised column
    stop: int
    groupings: tuple[Grouping, ...] = ()


@dataclass(frozen=True)
class Structure:
    groupings: tuple[Grouping, ...] = ()
    smooths: tuple[Smooth, ...] = ()
    varying: tuple[Varying, ...] = ()
    timed: bool = False  # whether each time has a field of its own
    detection: Detection | None = None
    located: bool = True  # whether the rows have coordinates
    graph: Graph | None = field(default=None, compare=False)

    def __bool__(self) -> bool:
        return bool(self.groupings or self.smooths or self.varying or self.timed)

    @property
    def areas(self) -> Grouping | None:
        return next((one for one in self.groupings if one.kind in OF_AREAS), None)

    @property
    def every_grouping(self) -> tuple[Grouping, ...]:
        """Those of detection too."""
        return (*self.groupings, *(self.detection.groupings if self.detection else ()))

    @property
    def penalised_columns(self) -> int:
        return sum(one.stop - one.start for one in self.smooths)


@dataclass(frozen=True)
class Observing:
    """What a model asks of the table, beyond the formula."""

    needs_coords: bool = True
    detection: str | None = None  # its formula, if each row is a visit
    site: str | None = None  # the column that names each visit's site
    sensitivity: float | str = 1.0  # a value, or a column
    specificity: float | str = 1.0

    @property
    def is_tested(self) -> bool:
        return (self.sensitivity, self.specificity) != (1, 1)
