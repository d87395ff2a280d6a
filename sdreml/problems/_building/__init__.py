"""From what was read to a checked System. `assembly` is the route."""
