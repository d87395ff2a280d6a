"""Hooks for sphinx-gallery. conf.py names them, since Sphinx cannot cache a function."""

import sklearn


def arguments(gallery_conf, script_vars):
    """Return an example's command line. The quickstart draws only on request."""
    is_quickstart = script_vars["src_file"].endswith("quickstart.py")
    return ["--figure", "quickstart.png"] if is_quickstart else []


def reset_sklearn(gallery_conf, file_name):
    sklearn.set_config(enable_metadata_routing=False)
