"""Build a problem whose set-point is the steady state of least cost.

`program` states that optimisation, and `search` solves it from several guesses. `regions` turns its
solutions into a function of p. `convexity` gives the storage function's S and LQR's weights, and
`build` puts the parts together.
"""
