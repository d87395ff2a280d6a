"""A problem under a sampled controller, in the same form as any other."""
