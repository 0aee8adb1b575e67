"""The commands, and what becomes of their errors and warnings."""

import contextlib
import io
import os
import sys
import warnings
from typing import Annotated, Any

import jax
import typer

import spatbin_jax
from spatbin_jax.cli import explore, fit, predict, simulate
from spatbin_jax.cli.options import with_flags
from spatbin_jax.errors import InputError
from spatbin_jax.results.display import printable

app = typer.Typer(
    help="Regression for spatial yes/no data.",
    epilog="Exit codes: 0 done; 2 bad input or usage; 3 a fit did not converge; 130 interrupted.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command("fit")(fit.fit)
app.command("predict")(predict.predict)
app.command("cv")(fit.cv)
app.command("simulate")(simulate.simulate)
app.command("lorelogram")(explore.lorelogram)
app.command("odds-ratio")(explore.odds_ratio)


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
    print(f"{kind}: {printable(with_flags(str(message)))}", file=sys.stderr)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    _tell("warning", message)


def _keep_compiled_code() -> None:
    """Save what is compiled for later commands, unless JAX has been given a cache already."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = os.environ.get("SPATBIN_CACHE", os.path.join(home, "spatbin"))
    if not folder or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    with contextlib.suppress(OSError):
        os.makedirs(folder, mode=0o700, exist_ok=True)
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def main(arguments: list[str] | None = None) -> None:
    _keep_compiled_code()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A file or a pipe gets UTF-8 whatever the locale, and a terminal what it can show.
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    with warnings.catch_warnings():
        for category in (spatbin_jax.ConvergenceWarning, spatbin_jax.DataWarning):
            warnings.simplefilter("default", category)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="spatbin")
        except (InputError, OSError) as error:
            _tell("error", error)
            sys.exit(2)
