"""Ways to turn the control problem into one with finitely many unknowns."""
