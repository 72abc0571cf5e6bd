"""Sphinx settings, and the hooks that let the same Markdown serve a git host and the manual."""

import inspect
import itertools
import os
import re
import warnings
from pathlib import Path

from docutils import nodes
from scipy.sparse.linalg import LinearOperator
from sphinx.addnodes import pending_xref
from sphinx.transforms import SphinxTransform
from sphinx.util.inspect import stringify_signature

import randlin

DOCS = Path(__file__).resolve().parent

project = "randlin"
release = randlin.__version__
extensions = [
    "matplotlib.sphinxext.plot_directive",
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
]
templates_path = ["_templates"]
exclude_patterns = ["_templates"]
default_role = "py:obj"
smartquotes = False  # They would turn an option's two hyphens into a dash.
myst_heading_anchors = 4

autodoc_typehints = "none"  # The docstrings give the types in words, and the aliases are private.
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

plot_include_source = True
plot_pre_code = ""
plot_formats = [("png", 150)]
plot_html_show_formats = False
plot_rcparams = {"figure.figsize": (7, 3.2), "figure.constrained_layout.use": True}
warnings.filterwarnings("error", category=RuntimeWarning)  # As in the tests.

html_theme = "pydata_sphinx_theme"
html_title = f"randlin {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_sidebars = {"**": ["contents.html"]}
html_show_sourcelink = False
html_copy_source = False
html_theme_options = {
    "navbar_align": "right",
    "navbar_center": [],
    "footer_start": ["sphinx-version"],
    "secondary_sidebar_items": ["page-toc"],
    "show_toc_level": 2,
}

# Pages whose text lives outside this folder. The file of that name here only points to it.
BORROWED = {
    "reference/changelog": DOCS.parent / "CHANGELOG.md",
    "contribute/harness": DOCS.parent / "bench/README.md",
}
CODE_OR_LINK = re.compile(r"```.*?```|`[^`]*`|\]\((?!\w+:)([^)#\s]+)", re.DOTALL)
PYTHON_BLOCK = re.compile(r"^<!-- plot: ([^\n]+) -->\s+```python\n(.*?)^```", re.M | re.DOTALL)
# Users do not call these, and their signatures are private or Python's own.
NOT_CONSTRUCTED = {"ColumnAccess", "Result", "RowAccess", "Sketch", "Status"}


def borrow(app, docname, source):
    """Read a borrowed page from its home, and aim every link at the manual's own pages."""
    home = BORROWED.get(docname, Path(app.env.doc2path(docname)))
    if home.suffix != ".md":
        return
    if docname in BORROWED:
        app.env.note_dependency(home)
        source[0] = home.read_text(encoding="utf-8")
    pages = {path: DOCS / f"{name}.md" for name, path in BORROWED.items()}

    def aim(match):
        if match[1] is None:
            return match[0]
        target = (home.parent / match[1]).resolve()
        relative = os.path.relpath(pages.get(target, target), (DOCS / docname).parent)
        return f"]({Path(relative).as_posix()}"

    source[0] = CODE_OR_LINK.sub(aim, source[0])


def plot(app, docname, source):
    """Hand each python block that follows ``<!-- plot: description -->`` to Matplotlib."""
    numbers = itertools.count(1)

    def directive(match):
        # Inline programs would all get one name, since MyST gives each a document of its own.
        script = f"_plots/{docname}-{next(numbers)}.py"
        (DOCS / script).parent.mkdir(parents=True, exist_ok=True)
        (DOCS / script).write_text(match[2], encoding="utf-8")
        return f"```{{eval-rst}}\n.. plot:: {script}\n   :alt: {match[1]}\n```"

    source[0] = PYTHON_BLOCK.sub(directive, source[0])


def tidy_signature(app, what, name, obj, options, signature, returns):
    """Show only what a user would type."""
    if name.rpartition(".")[2] in NOT_CONSTRUCTED:
        return "", None
    if what == "class" and issubclass(obj, LinearOperator):  # Its __new__ hides the arguments.
        signature = stringify_signature(inspect.signature(obj.__init__), show_annotation=False)
        return re.sub(r"self, |<class '(.*?)'>", r"\1", signature), None
    return None


def link_results(app, what, name, obj, options, lines):
    """Link the type that a function returns, if it is one of randlin's."""
    lines[:] = (re.sub(r"^( +)(Bounds|Expectation|Result|Sampling)$", r"\1`\2`", s) for s in lines)


class LinkNames(SphinxTransform):
    """Link a guide's `randlin.name`, and the bare name of a public class, to the reference."""

    default_priority = 500

    def apply(self):
        """Wrap the literals that are not yet in a link or a heading."""
        if Path(self.env.doc2path(self.env.docname)).suffix != ".md":
            return
        targets = {}
        for module in randlin, randlin.preconditioners, randlin.sketches, randlin.theory:
            names = (name for name in module.__all__ if name[0].isupper())
            targets |= {name: f"{module.__name__}.{name}" for name in names}
        for node in list(self.document.findall(nodes.literal)):
            name = targets.get(node.astext(), node.astext())
            linked = isinstance(node.parent.parent, pending_xref)
            linked |= isinstance(node.parent, (nodes.title, nodes.reference, pending_xref))
            if re.fullmatch(r"randlin(\.[^\W_]\w*)+", name) and not linked:
                link = pending_xref(refdomain="py", reftype="obj", reftarget=name, refwarn=True)
                node.replace_self(link)
                link += node


def setup(app):
    """Install the hooks."""
    app.connect("source-read", borrow)
    app.connect("source-read", plot)
    app.connect("autodoc-process-signature", tidy_signature, priority=400)
    app.connect("autodoc-process-docstring", link_results, priority=600)  # After numpydoc.
    app.add_transform(LinkNames)
