import re
import shlex
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, _, heading in (link.partition("#") for link in re.findall(r"\]\(([^)]+)\)", page.read_text())):
        linked = page.parent / (target or page.name)
        assert linked.exists(), target
        if heading:
            assert heading in [title.lower().replace(" ", "-") for title in re.findall(r"#+ (.+)", linked.read_text())]


def blocks(page, language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_code_and_then_commands_run(page, spatbin, capsys):
    try:
        exec(compile(blocks(page, "python"), str(page), "exec"), {})
    finally:
        jax.config.update("jax_enable_x64", False)
    printed = capsys.readouterr().out
    for line in blocks(page, "sh").splitlines():
        code, out, err = spatbin(*shlex.split(line)[1:])
        assert code == 0, err
        printed += out
    assert not {"nan", "NOT"} & set(printed.split())
