"""Settings of the manual. Build it with ``python -m sphinx -W docs docs/_build``."""

import statsmodels_rlmm

project = "statsmodels-rlmm"
author = "The statsmodels-rlmm developers"
copyright = author
release = statsmodels_rlmm.__version__

extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
exclude_patterns = ["_build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

# In docstrings, `name` links to the object if there is one, and is code otherwise.
default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"
autosummary_generate = False
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_title = f"{project} {release}"
html_theme_options = {"page_width": "1160px", "sidebar_width": "240px"}
