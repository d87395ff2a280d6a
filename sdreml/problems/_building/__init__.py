"""Build a validated System from the parsed arguments. `assembly` is the entry point."""
