"""Sphinx settings. Build the manual with ``sphinx-build -W docs build/manual``."""

project = "pcgrad"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
autodoc_member_order = "bysource"
# The docstrings give types and shapes more readably than the annotations do.
autodoc_typehints = "none"
napoleon_use_ivar = True
myst_heading_anchors = 3
