"""A Pipeline that transforms gradient labels through its steps by the chain rule."""

from ._pipeline import GradientPipeline, make_gradient_pipeline

__all__ = ["GradientPipeline", "make_gradient_pipeline"]
