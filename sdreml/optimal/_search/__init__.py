"""From initial states to optima: several guesses, a search on coarse grids, and refinement."""
