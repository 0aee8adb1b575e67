"""The commands, and what becomes of their errors and warnings."""

import io
import sys
import warnings
from typing import Annotated, Any

import typer

import spatbin_jax
from spatbin_jax.cli import aggregate, explore, fit, predict, simulate, trend
from spatbin_jax.cli.help import GroupedCommand
from spatbin_jax.cli.messages import flags_of, worded
from spatbin_jax.errors import InputError, each_once
from spatbin_jax.results.display import printable
from spatbin_jax.runtime.compile_cache import keep_compiled_code
from spatbin_jax.runtime.interrupts import INTERRUPTED

app = typer.Typer(
    help="Regression for spatial yes/no data.",
    epilog="Exit codes: 0 done; 2 bad input or usage; 3 a fit did not converge, or a response failed; 130 interrupted.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command("fit", cls=GroupedCommand)(fit.fit)
app.command("predict", cls=GroupedCommand)(predict.predict)
app.command("aggregate", cls=GroupedCommand)(aggregate.aggregate)
app.command("trend", cls=GroupedCommand)(trend.trend)
app.command("cv", cls=GroupedCommand)(fit.cv)
app.command("simulate", cls=GroupedCommand)(simulate.simulate)
app.command("lorelogram", cls=GroupedCommand)(explore.lorelogram)
app.command("odds-ratio", cls=GroupedCommand)(explore.odds_ratio)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"spatbin {spatbin_jax.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Regression for spatial yes/no data."""


def _tell(kind: str, message: Any) -> None:
    print(f"{kind}: {printable(worded(message, flags_of(app)))}", file=sys.stderr)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    _tell("warning", message)


def main(arguments: list[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A file or a pipe gets UTF-8 whatever the locale, and a terminal what it can show.
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    with warnings.catch_warnings(), each_once():
        for category in (spatbin_jax.ConvergenceWarning, spatbin_jax.DataWarning):
            warnings.simplefilter("default", category)
        warnings.showwarning = _show_warning
        try:
            keep_compiled_code()
            app(arguments, prog_name="spatbin")
        except (InputError, OSError) as error:
            _tell("error", error)
            sys.exit(2)
        except MemoryError as error:
            _tell("error", f"The memory ran out. Ask for less, or allow the job more memory. {error}".strip())
            sys.exit(2)
        except KeyboardInterrupt:
            # Typer does the same, but only once it has built the commands.
            sys.exit(INTERRUPTED)
