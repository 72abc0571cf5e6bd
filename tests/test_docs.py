"""Run every python block of the manual, and follow its links."""

import re
import textwrap

import pytest

from tests.matrices import REPOSITORY

PAGES = sorted([*REPOSITORY.glob("README.md"), *REPOSITORY.glob("docs/**/*.md")])
BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def name(page):
    return page.relative_to(REPOSITORY).as_posix()


def programs(page):
    """Yield each python block, padded so that a traceback shows its line in the page."""
    text = page.read_text(encoding="utf-8")
    for block in BLOCK.finditer(text):
        if block[2] in ("python", "py"):
            yield "\n" * text.count("\n", 0, block.start(3)) + textwrap.dedent(block[3])


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if any(programs(page))], ids=name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {"__name__": "__main__"}
    for program in programs(page):
        exec(compile(program, page, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"`[^`]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
