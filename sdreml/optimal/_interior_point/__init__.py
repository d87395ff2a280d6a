"""A primal-dual interior-point method, for many trajectories at once.

Each trajectory has steps k of length h, with an input u and the point z = x + θ(x⁺ − x):

    minimise    Σ h·ℓ(u, z) + Σ (ρt + ½κt²) + eᵀPe at the last node
    subject to  c = h·F(u, z) − (x⁺ − x) = 0,    g(u, z, x⁺) − t + s = 0,    s, t ≥ 0.

Every inequality is such a row, with a slack s, an elastic variable t and a multiplier. `solve` has
the main loop, and each of its steps has a module. The method follows Wächter and Biegler (2006),
with the elastic variables of Gould, Orban and Toint (2003) in place of a restoration phase.
"""
