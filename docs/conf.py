"""Builds the manual offline: `make docs`."""

from importlib.metadata import version as installed_version

project = "lrot-sc"
author = "The lrot-sc developers"
copyright = author
release = version = installed_version("lrot-sc")

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = ["_templates"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
html_theme = "furo"
html_title = "lrot-sc"

nb_execution_mode = "off"  # the tests execute the notebooks
myst_heading_anchors = 3
myst_update_mathjax = False
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
napoleon_use_ivar = True
napoleon_custom_sections = [("Returns", "notes_style")]

# Every reference to this package must resolve. Other projects' inventories would need the network.
nitpicky = True
nitpick_ignore_regex = [("py:.*", r"(?!lrot_sc\b).*")]
