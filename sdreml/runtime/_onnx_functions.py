"""Functions that ONNX lacks, built from its operators and accurate in float32 over their range."""

from collections.abc import Callable

import numpy as np

#: Adds a node of an operator, on names or constants, and returns its output's name.
Node = Callable[..., str]
# From this argument on, erfc is computed by its continued fraction, with this number of terms.
_ERFC_TAIL, _ERFC_TERMS = 1.5, 24


def expm1(node: Node, a: str) -> str:
    """eᵃ − 1 = 2·sinh(a/2)·e^(a/2), which does not cancel near zero, but overflows far from it."""
    half = node("Mul", a, 0.5)
    small = node("Mul", node("Mul", node("Sinh", half), node("Exp", half)), 2.0)
    return node("Where", node("Less", node("Abs", a), 1.0), small, node("Sub", node("Exp", a), 1.0))


def log1p(node: Node, a: str) -> str:
    """log(1 + a) = 2·artanh(a/(2 + a)), which avoids cancellation near zero."""
    small = node("Mul", node("Atanh", node("Div", a, node("Add", a, 2.0))), 2.0)
    return node("Where", node("Less", node("Abs", a), 0.5), small, node("Log", node("Add", a, 1.0)))


def erfc(node: Node, a: str) -> str:
    """In the tail, erfc a = e^(−a²)/√π / (a + ½/(a + 1/(a + …)))."""
    denominator = a
    for k in range(_ERFC_TERMS, 0, -1):
        denominator = node("Add", a, node("Div", k / 2, denominator))
    gauss = node("Mul", node("Exp", node("Neg", node("Mul", a, a))), np.pi**-0.5)
    near = node("Sub", 1.0, node("Erf", a))
    return node("Where", node("Less", a, _ERFC_TAIL), near, node("Div", gauss, denominator))


def arctan2(node: Node, a: str, b: str) -> str:
    def is_negative(value: str) -> str:
        """Test the sign. Adding the reciprocal makes −0 count as negative."""
        return node("Less", node("Add", value, node("Div", 1.0, value)), 0.0)

    half_turn = node("Where", is_negative(a), -np.pi, np.pi)
    angle = node("Atan", node("Where", node("Equal", a, 0.0), 0.0, node("Div", a, b)))
    return node("Add", angle, node("Where", is_negative(b), half_turn, 0.0))
