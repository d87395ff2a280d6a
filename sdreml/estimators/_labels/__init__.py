"""Reading labelled samples, and checking their consistency."""
