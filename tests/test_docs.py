"""`make docs` runs the pages' code. These tests hold the pages as they are in the repository, and the runner."""

import re

import pytest

from manual.running import OUTPUT, run_page
from manual.staging import PAGES, ROOT


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\(([^)]+)\)", re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.DOTALL)):
        target, _, heading = link.partition("#")
        linked = page.parent / (target or page.name)
        assert linked.exists(), target
        if heading:
            titles = re.findall(r"#+ (.+)", linked.read_text())
            assert heading in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_the_demo_is_the_readmes_fit():
    call = re.search(r"^fit = sb\.fit\(.*", (ROOT / "README.md").read_text(), re.MULTILINE)[0]
    assert call in (ROOT / "examples" / "frogs.py").read_text()


def test_output_is_added_replaced_and_removed(tmp_path):
    blocks = ["```python\nx = 2\n```\n", "```python\nprint(x + 1)\n```\n", "```python\nprint(x * 2)\n```\n"]
    stale, page = f"\n{OUTPUT}old\n```\n", tmp_path / "page.md"
    page.write_text(f"{blocks[0]}{stale}\nWords.\n\n{blocks[1]}{stale}\n{blocks[2]}")
    wanted = f"{blocks[0]}\nWords.\n\n{blocks[1]}\n{OUTPUT}3\n```\n\n{blocks[2]}\n{OUTPUT}4\n```\n"
    assert run_page(page).text == wanted


@pytest.mark.parametrize(
    "text, error",
    [
        ("```python\nprint(float('nan'))\n```\n", RuntimeError),
        ("```python\nimport warnings\nwarnings.warn('doubt')\n```\n", UserWarning),
        ("```sh\nspatbin fit absent.csv 'z ~ 1'\n```\n", RuntimeError),
        ("![A map that no code draws](figures/map.png)\n", FileNotFoundError),
    ],
)
def test_a_failed_example_stops_the_build(text, error, tmp_path):
    (page := tmp_path / "page.md").write_text(text)
    with pytest.raises(error):
        run_page(page)
