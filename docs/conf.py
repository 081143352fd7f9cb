"""Settings of the site. Build it with `sphinx-build -W docs docs/_build`."""

import gnm

project = "gnm"
author = "The gnm developers"
copyright = author
release = gnm.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False

html_theme = "furo"
html_title = f"gnm {release}"
