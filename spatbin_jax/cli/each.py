"""`spatbin fit --each`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from typer import Option

from spatbin_jax.cli.output import FIGURES, PAGES, check_destinations, print_json, save_figure
from spatbin_jax.cli.records import fit_record
from spatbin_jax.cli.sources import held_values
from spatbin_jax.cli.tables import write_file
from spatbin_jax.data.messages import no_such_column
from spatbin_jax.data.reading.cells import label
from spatbin_jax.data.reading.rasters import GEOTIFFS
from spatbin_jax.each.fits import Fits
from spatbin_jax.each.names import PLACE, files_for
from spatbin_jax.each.turns import for_each
from spatbin_jax.errors import InputError
from spatbin_jax.fit import Fit
from spatbin_jax.results.display import printable
from spatbin_jax.results.tables.effects import effects_summary

Each = Annotated[
    list[str] | None,
    Option(
        metavar="A,B,...",
        help="Fit each of these columns, by a formula with no left side. FIRST:LAST is a run of columns. Put "
        "{response} in the names of --save, --report and --plot.",
    ),
]
Table = Annotated[Path | None, Option(metavar="FILE", help="Write every response's estimates: .csv or .parquet.")]
Maps = Annotated[Path | None, Option(metavar="FILE", help="Draw a map of each response, as {response}.png.")]


def named_responses(texts: list[str], table: pd.DataFrame) -> list[str]:
    """From --each. A column's own name wins, since it may hold a comma or a colon."""
    columns = [label(name) for name in table.columns]
    names = []
    for text in map(label, texts):
        for item in [text] if text in columns else map(label, text.split(",")):
            if ":" in item and item not in columns:
                names += _run_of_columns(item, columns)
            elif item:
                names.append(item)
    return names


def _run_of_columns(item: str, columns: list[str]) -> list[str]:
    first, last = map(label, item.split(":", 1))
    for name in (first, last):
        if name not in columns:
            raise no_such_column(name, columns, "--each")
    if columns.index(first) > columns.index(last):
        raise InputError(f"Column {first!r} comes after {last!r}. Write --each {last}:{first}.")
    return columns[columns.index(first) : columns.index(last) + 1]


@dataclass(frozen=True)
class EachOutputs:
    """The files that were asked for. All but the table, and perhaps the GeoTIFF, are patterns."""

    responses: list[str]
    table: Path | None
    output: Path | None
    maps: Path | None
    save: Path | None
    report: Path | None
    plot: Path | None

    @property
    def _in_bands(self) -> bool:
        return self.output is not None and PLACE not in self.output.name

    def check(self, inputs: Sequence[Path]) -> None:
        """Refuse before the work is done, not after."""
        outputs: list[tuple[Path | None, tuple[str, ...]]] = [(self.table, (".csv", ".parquet"))]
        patterns = [(self.maps, FIGURES), (self.save, ()), (self.report, PAGES), (self.plot, FIGURES)]
        if self._in_bands:
            outputs.append((self.output, GEOTIFFS))
        else:
            patterns.append((self.output, GEOTIFFS))
        for pattern, suffixes in patterns:
            if pattern is not None:
                outputs += [(file, suffixes) for file in files_for(self.responses, pattern).values()]
        check_destinations(inputs, *outputs)

    def keep(self, fits: Fits) -> None:
        """Write the estimates first, so that a map which fails does not lose them."""
        if self.table is not None:
            write_file(fits.table(), self.table)
        self._write_each(fits, self.save, "saved", Fit.save)

    def draw(self, fits: Fits, rasters: dict[str, str] | None, exceed: float | None, at: list[str] | None) -> None:
        mapping: dict[str, Any] = {}
        if self.output is not None or self.maps is not None:
            mapping = {"exceed": exceed, "at": held_values(next(iter(fits.values())), at)}
        self._write_each(fits, self.plot, "plotted", lambda fit, file: save_figure(fit.plot, file))
        if self.output is not None and self._in_bands:
            fits.predict_raster(rasters, self.output, **mapping)
        else:
            self._write_each(
                fits, self.output, "mapped", lambda fit, file: fit.predict_raster(rasters, file, **mapping)
            )
        if self.maps is not None:
            fits.save_maps(self.maps, rasters, **mapping)
        new = rasters if mapping else None
        self._write_each(fits, self.report, "reported", lambda fit, file: fit.report(file, new, **mapping))

    def _write_each(self, fits: Fits, pattern: Path | None, done: str, write: Callable[[Fit, Path], None]) -> None:
        if pattern is not None:
            files = files_for(self.responses, pattern)
            for_each(list(fits), lambda name: write(fits[name], files[name]), done)


def show_each(fits: Fits, effects: bool, json: bool) -> None:
    if json:
        records, _ = for_each(list(fits), lambda name: fit_record(fits[name], effects), "summarised")
        print_json({"fits": records, "failures": fits.failures})
        return
    table = fits.table().query("kind != ''").drop(columns=["kind", "failure"])
    for column in ("response", "term"):
        table[column] = table[column].map(printable)
    print(table.to_string(index=False, na_rep="", float_format="{:.4g}".format), flush=True)
    if fits.failures:
        print(printable(f"Failed: {', '.join(fits.failures)}. The warnings say why."))
    if effects:
        for name, fit in fits.items():
            print(f"\n{printable(name)}\n{effects_summary(fit)}")
