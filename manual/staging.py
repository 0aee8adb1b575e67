"""Lay the pages out as the site has them: the README first, with the examples and the API reference added."""

import re
import shutil
from pathlib import Path

import spatbin_jax as sb
from spatbin_jax import faces
from spatbin_jax.fit import CrossValidation

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def _entries(names: list[str], module: str = "spatbin_jax") -> str:
    return "".join(f"::: {module}.{name}\n\n" for name in names)


def _api_pages() -> dict[str, str]:
    models = [name for name in sb.__all__ if hasattr(getattr(sb, name), "methods")]
    # The name `fit` is both a module and a function, so each function is reached through the module that defines it.
    functions = [
        f"{one.__module__}.{name}".removeprefix("spatbin_jax.")
        for name in sb.__all__
        if callable(one := getattr(sb, name)) and not isinstance(one, type)
    ]
    results = [f"fit.{one.__name__}" for one in (sb.Fit, CrossValidation)] + [
        "each.fits.Fits",
        "results.checks.checks.Checks",
    ]
    results += [
        f"faces.{name}"
        for name, one in vars(faces).items()
        if getattr(one, "__module__", "") == faces.__name__ and hasattr(one, "plot")
    ]
    errors = ["InputError", "ConvergenceWarning", "DataWarning"]
    intro = "After `import spatbin_jax as sb`, each of these is `sb.` and its name.\n\n"
    return {
        "functions": f"# Functions\n\n{intro}"
        + _entries(sorted(functions, key=lambda name: name != "api.fit") + errors),
        "models": f"# Models\n\n{intro}" + _entries(models),
        "priors": "# Priors\n\nThese are in `sb.priors`, for [the `priors` of `fit`](../priors.md#your-own-priors).\n\n"
        + _entries(sb.priors.__all__, "spatbin_jax.priors"),
        "results": "# Results\n\nThese are what the functions return.\n\n" + _entries(results),
        "likelihoods": "# Likelihoods\n\nThese are in `sb.likelihoods`, and the last three in `sb.mvn`.\n\n"
        + "".join(_entries([name], getattr(sb.likelihoods, name).__module__) for name in sb.likelihoods.__all__)
        + _entries(["log_prob", "bivariate_cdf", "bivariate_log_cdf"], "spatbin_jax.mvn"),
    }


def _for_the_site(page: Path, text: str) -> str:
    if page.name == "README.md":
        text = text.replace("](docs/", "](")
    text = re.sub(r"\]\((?:\.\./)?((?:\.\./)?examples/\w+)\.py\)", r"](\1.md)", text)
    # In a table, the repository's Markdown needs a bar in code to be escaped. The site's would show the backslash.
    return text.replace("\\|", "|")


def stage(texts: dict[Path, str], figures: dict[str, bytes], folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(ROOT / "docs", folder)
    for page, text in texts.items():
        place = "index.md" if page.name == "README.md" else page.relative_to(ROOT / "docs")
        (folder / place).write_text(_for_the_site(page, text))
    for name, picture in figures.items():
        (folder / "figures" / name).write_bytes(picture)
    for part in ("examples", "api"):
        (folder / part).mkdir()
    for example in (ROOT / "examples").glob("*.py"):
        text = f"# examples/{example.name}\n\n```python\n{example.read_text()}```\n"
        (folder / "examples" / f"{example.stem}.md").write_text(text)
    for name, text in _api_pages().items():
        (folder / "api" / f"{name}.md").write_text(text)
    shutil.copy(ROOT / "manual" / "style.css", folder)
