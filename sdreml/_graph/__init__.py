"""A user's function as an expression graph: stacked evaluation, exact derivatives, and export.

`sandbox` makes a copy of the function, and `tracing` calls that copy on `arrays` of `symbols`. The
recorded operations become a `program`, which `derivatives` can differentiate and any `arithmetic`
can evaluate.
"""
