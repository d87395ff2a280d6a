"""Feedback laws on stacks of states, and many closed loops at once."""
