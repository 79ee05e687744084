"""The manual as a site: `./run sphinx-build docs build/manual`."""

from fem_guided import __version__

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
