"""The manual as a site: `./run sphinx-build docs build/manual`."""

from firedrake.petsc import PETSc

from fem_guided import __version__

PETSc.Options()["options_left"] = 0  # PETSc takes the arguments of Sphinx for its own

project = "fem_guided"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = project
html_show_copyright = False
myst_heading_anchors = 3

default_role = "code"  # docstrings put code between single backticks
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give them in words
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False


def setup(app):
    app.connect("autodoc-process-docstring", _first_line_of_a_module)


def _first_line_of_a_module(app, what, name, documented, options, lines):
    """The rest is a map of its files, for those who work on them."""
    if what == "module":
        del lines[1:]
