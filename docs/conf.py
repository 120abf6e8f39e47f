"""How Sphinx builds these pages into a site: ``make site``."""

import re
import sys
from pathlib import Path

from docutils import nodes
from pygments.lexers import TextLexer

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

project = html_title = "safety-envelope"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "manual.sphinx_links",
    "manual.sphinx_reference",
]
html_theme = "furo"
html_static_path = html_css_files = ["site.css"]
html_show_copyright = html_show_sourcelink = False

myst_heading_anchors = 4
myst_enable_extensions = ["html_image"]  # so that a missing picture is reported
smartquotes = False  # they would change "auto" and --options
default_role = "py:obj"
autodoc_typehints = "none"  # the docstrings give each type in words
autodoc_member_order = "bysource"
napoleon_google_docstring = napoleon_use_rtype = False
napoleon_use_ivar = True
strip_signature_backslash = True  # keeps the underscore that ends a fitted attribute
toc_object_entries_show_parents = "hide"
add_module_names = False


def _mark_figures(app, doctree):
    """Give site.css the cells that hold a figure and no words, such as "98.0 (≥ 90)"."""
    for cell in doctree.findall(nodes.entry):
        if re.fullmatch(r"[\d\W]{1,24}", cell.astext()):
            cell["classes"].append("figures")


def setup(app):
    app.connect("doctree-read", _mark_figures)
    app.add_lexer("csv", TextLexer)
