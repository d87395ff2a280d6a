"""General utilities for every layer, independent of control. Common ones are exported here."""

from .guard import or_nan
from .linalg import diagonal, matvec, small_matvec, transpose
from .resources import one_blas_thread, row_slices
from .validation import Array, as_real, brief
from .warnings import warn

__all__ = ["Array", "as_real", "brief", "diagonal", "matvec", "one_blas_thread", "or_nan"]
__all__ += ["row_slices", "small_matvec", "transpose", "warn"]
