"""Reading labelled samples, and checking that they belong together."""
