import re
from pathlib import Path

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


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_code_runs(page, tmp_path, monkeypatch, capsys):
    import jax

    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    try:
        exec(compile(code, str(page), "exec"), {})
    finally:
        jax.config.update("jax_enable_x64", False)
    assert not {"nan", "NOT"} & set(capsys.readouterr().out.split())
