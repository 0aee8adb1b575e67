"""What the commands that predict are given: a saved fit, and a table or rasters."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from spatbin_jax.cli.groups import Group, refuse_given
from spatbin_jax.cli.options import named_rasters, named_texts, number_or_word
from spatbin_jax.data.reading.rasters import file_and_band
from spatbin_jax.errors import ConvergenceWarning, InputError, Message, warn
from spatbin_jax.fit import Fit, load
from spatbin_jax.results.maps.cells import in_system


def open_fit(path: Path, crs: str | None = None) -> Fit:
    saved = load(path)
    if not saved.converged:
        warn(Message("This fit did not converge. {}", Message(str(saved.estimate.optimum.failure))), ConvergenceWarning)
    return in_system(saved, crs)


def held_values(fit: Fit, texts: list[str] | None) -> dict[str, Any]:
    """From --at."""
    if "" in (given := named_texts(texts)):
        raise InputError(f"--at takes name=value, such as soil=clay, not {given['']!r}.")
    return {name: text if name in fit.design.memory["text"] else number_or_word(text) for name, text in given.items()}


Groups = Annotated[
    list[str] | None,
    Option(metavar="[NAME=]HOW", help="For sites with no fitted level of a group: new, average or zero."),
]


def chosen_groups(texts: list[str] | None) -> Any:
    """From --groups."""
    given = named_texts(texts)
    if "" in given and len(given) > 1:
        raise InputError("Give --groups one word for all the groups, or name=word for each, and not both.")
    return given.get("", given or None)


def files_of(*given: str | None) -> list[Path]:
    """Of rasters and layers, so that no output takes the place of one."""
    return [Path(file_and_band(one)[0]) for one in given if one]


@dataclass(frozen=True)
class GivenSites:
    table: Path | None
    raster: list[str] | None
    at: list[str] | None
    read: Group

    @property
    def files(self) -> list[Path | None]:
        return [self.table, *files_of(*(named_rasters(self.raster) or {}).values())]

    def for_fit(
        self, fit: Fit, more: set[str], labels: tuple[str, ...] = ()
    ) -> tuple[Any, dict[str, str] | None, dict[str, Any]]:
        """The table, the rasters or None; any rasters to read at that table's sites; and the values of --at.

        `more` names the table's columns of numbers that are not the fit's, and `labels` those of text.
        """
        rasters, held = named_rasters(self.raster), held_values(fit, self.at)
        if self.table is None:
            refuse_given("There is no table to read.", self.read)
            return rasters, None, held
        used = {*fit.source.covariates, *(fit.design.coords or ()), *more}
        texts = [*fit.design.memory["text"], *(name for name in labels if name not in used)]
        return self.read(self.table, used, labels=texts), rasters, held
