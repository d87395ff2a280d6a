"""Prove a region of attraction of a closed loop, in which it also satisfies its constraints."""

from ._certificate import Certificate
from ._certify import certify

__all__ = ["Certificate", "certify"]
