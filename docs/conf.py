"""How `make docs` builds the manual."""

import importlib

project = "fastkm"
release = importlib.import_module("fastkm").__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_title = "fastkm"
html_show_copyright = False

default_role = "literal"
myst_heading_anchors = 3
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"  # the docstrings give the types, in a reader's words
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"
