"""A problem under a sampled controller, in the same form as any other."""

from .system import SampledSystem, sample

__all__ = ["SampledSystem", "sample"]
