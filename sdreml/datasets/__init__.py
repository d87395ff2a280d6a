"""Sampling of states, and generation of the labelled data ``(X, y, grad_y)``."""

from ._make import make_allen_cahn, make_cucker_smale, make_dataset

__all__ = ["make_allen_cahn", "make_cucker_smale", "make_dataset"]
