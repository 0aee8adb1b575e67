"""Run a page's code, and put what it printed and drew into the page.

Blocks marked `python` and `sh` are run in order, in an empty folder. What a block prints becomes the output block
under it. A figure that the page shows from figures/ must be one that its code saves under that name.
"""

import contextlib
import io
import re
import shlex
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path
from typing import Any, NamedTuple

OUTPUT = '```text title="Output"\n'
_BLOCK = re.compile(rf"(^```(python|sh)\n(.*?)^```\n)(?:\n{re.escape(OUTPUT)}.*?^```\n)?", re.DOTALL | re.MULTILINE)
_FIGURE = re.compile(r"!\[[^\]]*\]\([^)]*figures/([^)]+)\)")
_WIDTH = 110


class Ran(NamedTuple):
    text: str
    figures: dict[str, bytes]


def _show_warning(message: Warning | str, category: type[Warning], *_: Any) -> None:
    """As a user would see it, but without the path of the file that warned."""
    print(textwrap.fill(f"{category.__name__}: {message}", _WIDTH))


def _command(line: str) -> None:
    from spatbin_jax.cli import main

    program, *arguments = shlex.split(line)
    if program != "spatbin":
        raise ValueError(f"A block marked sh may hold only spatbin commands. Mark this one as console: {line}")
    try:
        main(arguments)
    except SystemExit as stop:
        if stop.code:
            raise RuntimeError(f"{line} ended with code {stop.code}: {sys.stdout.getvalue()}") from None


def _printed(language: str, code: str, names: dict[str, Any], page: Path) -> str:
    import spatbin_jax as sb

    with (
        contextlib.redirect_stdout(stream := io.StringIO()),
        contextlib.redirect_stderr(stream),
        warnings.catch_warnings(action="error"),
    ):
        warnings.simplefilter("always", sb.DataWarning)
        warnings.showwarning = _show_warning
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        else:
            for line in code.replace("\\\n", "").splitlines():
                _command(line)
    if bad := {"nan", "NOT"} & set(stream.getvalue().split()):
        raise RuntimeError(f"An example in {page.name} printed {bad.pop()}:\n{stream.getvalue()}")
    return "\n".join(line.rstrip() for line in stream.getvalue().splitlines()).strip("\n")


def run_page(page: Path) -> Ran:
    import jax
    import pandas as pd

    names: dict[str, Any] = {}

    def with_output(block: re.Match[str]) -> str:
        printed = _printed(block[2], block[3], names, page)
        return block[1] + (f"\n{OUTPUT}{printed}\n```\n" if printed else "")

    wide = pd.option_context("display.width", _WIDTH, "display.max_columns", None)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), wide:
        try:
            text = _BLOCK.sub(with_output, page.read_text())
        finally:
            jax.config.update("jax_enable_x64", False)  # some pages turn it on, and the process runs others
        return Ran(text, {name: Path(name).read_bytes() for name in _FIGURE.findall(text)})
