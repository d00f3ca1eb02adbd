"""Builds the manual as a site: sphinx-build -W docs docs/_build."""

import gpupsi

project, release = "gpupsi", gpupsi.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
default_role = "literal"
autodoc_typehints = "none"  # the docstrings give the types
myst_heading_anchors = 3
suppress_warnings = ["ref.python"]  # attributes of several classes share names such as `seed`
napoleon_use_ivar = True
