"""`--help`, with a command's flags under headings that say what they are for."""

from typing import Any

from typer.core import TyperCommand

# Headings and their flags, in the order of printing.
_SHARED = {
    "Columns": "coords lonlat trials offset graph survey_weights",
    "Rasters and maps": "raster at crs exceed",
    "Output": "save output report plot borders effects json",
    "Model": "model anisotropy decay min_distance centering spacing origin shape",
    "The field of the probit and the logit": "field smoothness smoothness_grid nugget",
    "Imperfect observation": "detection site sensitivity specificity",
    "Time, for the probit and the logit": "time temporal",
    "Pairs and knots": "max_distance neighbors pair_weights knots nearest",
    "Blocks, for large data": "block_size block_neighbors block_method merge",
    "Fitting": "method priors start fixed max_steps points accelerate precision",
    "Standard errors": "std_errors replicates",
    "MCMC": "chains warmup draws",
    "Reading the file": "sheet decimal encoding separator header_row missing",
    "General": "seed help",
}

# A command's own headings come first, and take a flag away from a shared heading.
_OWN = {
    "fit": {"Many responses": "each table maps"},
    "cv": {"Folds": "folds split blocks"},
    "predict": {
        "Prediction": "level exceed median marginal at groups",
        "Grid, where no table is given": "grid spacing",
    },
    "aggregate": {"Areas": "by label weights exceed level draws groups"},
    "trend": {"Times": "times baseline", "Areas": "by label weights level draws groups"},
    "simulate": {"Simulation": "n seed params spatial"},
    "lorelogram": {"Distances": "bins max_distance"},
    "odds-ratio": {"Distances": "max_lag"},
}


class GroupedCommand(TyperCommand):
    """Prints plain text. Typer's own panels need rich markup, which can take text in square brackets for a style."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        waiting = {one.name: one for one in self.get_params(ctx)}
        arguments = " ".join(str(name) for name, one in waiting.items() if one.param_type_name == "argument")
        for heading, names in ({"Arguments": arguments} | _OWN.get(self.name or "", {}) | _SHARED).items():
            _write(heading, [waiting.pop(name) for name in names.split() if name in waiting], ctx, formatter)
        _write("Other", list(waiting.values()), ctx, formatter)


def _write(heading: str, parameters: list[Any], ctx: Any, formatter: Any) -> None:
    if records := [record for one in parameters if (record := one.get_help_record(ctx))]:
        with formatter.section(heading):
            formatter.write_dl(records)
