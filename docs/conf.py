import sys
from pathlib import Path

import sdreml

sys.path.insert(0, str(Path(__file__).parent))

project = "sdreml"
release = sdreml.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "code"
napoleon_use_ivar = True

html_theme = "pydata_sphinx_theme"
html_title = f"sdreml {release}"
html_theme_options = {"header_links_before_dropdown": 6}
html_sidebars = {"api": [], "benchmarks": [], "tutorial-*": []}
html_show_copyright = False
html_show_sourcelink = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "reset_argv": "_gallery.arguments",
    "reset_modules": ("matplotlib", "_gallery.reset_sklearn"),
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
}
