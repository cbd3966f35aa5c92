"""Settings of the manual. Build it with ``python -m sphinx -W docs docs/_build/html``."""

import os
import sys
from pathlib import Path

import statsmodels_rlmm

project = "statsmodels-rlmm"
author = "The statsmodels-rlmm developers"
copyright = author
release = statsmodels_rlmm.__version__

sys.path.append(str(Path(__file__).parent / "_ext"))
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
extensions += ["api_links", "mathml"]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates", "jupyter_execute", "**/.ipynb_checkpoints"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

# The notebooks are stored without outputs. An error or a warning in one fails the build.
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_timeout = 300
nb_execution_raise_on_error = True
nb_output_stderr = "warn"
os.environ.pop("MPLBACKEND", None)  # Any backend but the kernel's own would hide the figures.

# In docstrings, `name` links to the object if there is one, and is code otherwise.
default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_sourcelink_suffix = ""  # A notebook's source then downloads as a notebook.
