"""Prove that a closed loop reaches its set-point, and keeps its constraints."""

from ._certificate import Certificate
from ._certify import certify

__all__ = ["Certificate", "certify"]
