"""Run the python blocks of the manual, follow its links, and check that its lists are whole."""

import inspect
import re
import textwrap

import numpy as np
import pytest

import randlin
from randlin._driver._candidates import CANDIDATES
from tests.matrices import REPOSITORY

DOCS = REPOSITORY / "docs"
PAGES = sorted([REPOSITORY / "README.md", *DOCS.glob("**/*.md")])
BLOCK = re.compile(r"^( *)```(\S*)\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
# The manual's build runs the block that follows this mark, to draw its figure.
PLOT = re.compile(r"^<!-- plot: [^\n]+ -->\s+\Z", re.MULTILINE)
MODULES = [randlin, randlin.gallery, randlin.preconditioners, randlin.sketches, randlin.theory]
MODULES.append(randlin.distributed)


def name(page):
    return page.relative_to(REPOSITORY).as_posix()


def programs(page):
    """Yield each python block, padded so that a traceback shows its line in the page."""
    text = page.read_text(encoding="utf-8")
    for block in BLOCK.finditer(text):
        if block[2] in ("python", "py") and not PLOT.search(text, 0, block.start()):
            yield "\n" * text.count("\n", 0, block.start(3)) + textwrap.dedent(block[3])


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """List the anchors that a git host gives to the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def table_of_candidates():
    section = prose(DOCS / "speed" / "choosing.md").split("## The candidates\n")[1].split("\n#")[0]
    return [line.split("|")[1:-1] for line in section.splitlines() if line.startswith("|")]


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if any(programs(page))], ids=name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {"__name__": "__main__"}
    for program in programs(page):
        exec(compile(program, page, "exec"), namespace)


def test_the_examples_show_the_program_that_runs_on_ranks():
    page = (DOCS / "start" / "examples.md").read_text(encoding="utf-8")
    shown = [block[3] for block in BLOCK.finditer(page) if block[2] == "python3"]
    assert shown == [(REPOSITORY / "examples" / "two_ranks.py").read_text(encoding="utf-8")]


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)", re.sub(r"`[^`]*`", "", prose(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_the_reference_lists_every_public_name(module):
    page = DOCS / "reference" / f"{module.__name__.rpartition('.')[2]}.rst"
    listed = re.findall(r"^   (\w+)$", page.read_text(encoding="utf-8"), re.MULTILINE)
    public = {name: getattr(module, name) for name in module.__all__}
    assert all(
        value in [*MODULES, randlin.linalg] for value in public.values() if inspect.ismodule(value)
    )
    assert sorted(listed) == sorted(name for name in public if not inspect.ismodule(public[name]))


def test_the_table_has_every_candidate():
    cells = [re.sub(r"[][]", "", row[0]).replace("ö", "o") for row in table_of_candidates()]

    def listed(title):
        kind, normal, _ = title.partition(" of the normal matrix")
        if normal:  # These share a row, which leaves out the variants.
            return any(kind.partition(" with ")[0] in cell and normal in cell for cell in cells)
        return any(title in cell and "normal matrix" not in cell for cell in cells)

    assert [candidate.title for candidate in CANDIDATES if not listed(candidate.title)] == []


def test_the_table_has_the_names_that_precondition_takes():
    taken = set()
    for A in np.eye(2), np.eye(2, 1):
        with pytest.raises(ValueError, match="must be one of") as refusal:
            randlin.solve(A, np.ones(2), precondition="?")
        taken.update(re.findall(r"'(\w+)'", str(refusal.value)))
    listed = {name for row in table_of_candidates() for name in re.findall(r'"(\w+)"', row[1])}
    assert listed == taken - {"auto"}
