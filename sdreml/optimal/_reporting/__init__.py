"""The trajectories that a solution reports, with as many times for each initial state."""
