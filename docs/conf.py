"""The settings of Sphinx. To build the manual, run: sphinx-build -W docs build/manual"""

from typing import Any

import rectigauss

project = "rectigauss"
release = rectigauss.__version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",  # The formulas then need no network.
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

templates_path = ["_templates"]
default_role = "py:obj"
autodoc_typehints = "none"  # The docstrings give the types, with their shapes.
numpydoc_show_class_members = False
smartquotes = False  # A quoted value in a docstring must stay fit to copy.
# On macOS and Windows, the pages of `Budget` and of `budget` would otherwise be one file.
autosummary_filename_map = {
    f"rectigauss.{name}": f"class.{name}" for name in rectigauss.__all__ if name[0].isupper()
}

html_theme = "furo"
html_title = project
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["tables.css"]


def _skip_fields(app: Any, what: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    """Leave out a named tuple's fields, which its own docstring describes."""
    return skip or str(getattr(member, "__doc__", "")).startswith("Alias for field")


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", _skip_fields)
