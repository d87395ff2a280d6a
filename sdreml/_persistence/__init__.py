"""The model file: what it holds, field by field, and how older versions are read.

docs/file-format.md describes the layout. ``load_controller`` must not load torch, so nothing is
imported here, and only `estimator_file` and the records that it alone uses reach the estimators.
"""
