"""A user's function as an expression graph: stacked evaluation, exact derivatives, and export.

`tracing` calls a copy of the function, made by `sandbox`, on arrays (`arrays`) of `symbols`. What
that records becomes a `program`, which `derivatives` can differentiate, and which runs in any
`arithmetic`.
"""
