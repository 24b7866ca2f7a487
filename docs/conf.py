"""Sphinx's settings for the manual, which `make docs` builds. The pages are plain Markdown, as GitHub shows it."""

import sys
from pathlib import Path

from ghostfem import __version__

sys.path.insert(0, str(Path(__file__).parent.parent / "scripts"))

project = "ghostfem"
release = __version__
html_title = f"ghostfem {release}"
html_theme = "furo"
html_show_copyright = False
html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "manual_site"]
exclude_patterns = [".ipynb_checkpoints"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"  # a test runs the notebook, and compares what it prints with what is stored
smartquotes = False  # it would turn an option's two hyphens into a dash

default_role = "code"
autodoc_default_options = {"undoc-members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
