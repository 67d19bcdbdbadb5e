"""How `make docs` builds the manual."""

import importlib
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "extensions"))

project = "fastkm"
release = importlib.import_module("fastkm").__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "examples", "mathml"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_title = "fastkm"
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"

# The build runs the code of these pages, and tests/test_docs.py that of all the others.
executed_pages = ["paper", "tutorial-double-well", "tutorial-risk", "tutorial-turbine"]

default_role = "literal"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"  # the docstrings give the types, in a reader's words
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"
