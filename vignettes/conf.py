"""Sphinx's settings for the manual."""

import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import PythonLexer

import surrofuse

project = "surrofuse"
release = surrofuse.__version__
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon", "myst_nb"]
exclude_patterns = ["studies", "**/.ipynb_checkpoints", ".ipynb_checkpoints"]
default_role = "literal"

autodoc_default_options = {"members": True, "inherited-members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
add_module_names = False
toc_object_entries_show_parents = "hide"
napoleon_use_ivar = True

nb_execution_mode = "off"  # the tests run the notebooks
myst_enable_extensions = ["dollarmath"]

html_theme = "furo"
html_title = f"surrofuse {release}"
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_extra_path = ["studies/results"]
html_math_renderer = "mathml"


def typeset(writer, node):
    """Write MathML, so that the site needs no script from the network."""
    block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if block else "inline")
    writer.body.append(f'<div class="math">{mathml}</div>' if block else mathml)
    raise nodes.SkipNode


def source_page(app, name, link):
    """Put a linked Python file on the site, and point at the function that the link names."""
    path = (Path(app.srcdir, name).parent / link["refuri"]).resolve()
    code = path.read_text("utf-8")
    page = f"source/{path.stem}.html"
    style = HtmlFormatter(full=True, title=path.name, lineanchors="line", encoding="utf-8")
    Path(app.outdir, "source").mkdir(parents=True, exist_ok=True)
    Path(app.outdir, page).write_bytes(highlight(code, PythonLexer(), style))
    line = code[: max(code.find(f"def {link.astext()}("), 0)].count("\n") + 1
    return f"{'../' * name.count('/')}{page}#line-{line}"


def link_built_pages(app, doctree, name):
    """Pages link to each other's source files, so that they can be read in a clone too."""
    for link in doctree.findall(nodes.reference):
        if link.get("refuri", "").endswith(".py"):
            link["refuri"] = source_page(app, name, link)
        elif "refuri" in link and "://" not in link["refuri"]:
            target = link["refuri"].removeprefix("vignettes/").replace("studies/results/", "")
            link["refuri"] = re.sub(r"\.(rst|ipynb)$", ".html", target)


def setup(app):
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
    app.connect("doctree-resolved", link_built_pages)
