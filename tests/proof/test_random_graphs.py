"""Enclosures of values and of Jacobians hold on random graphs with conditions and kinks."""

import math

import numpy as np
import pytest
from flint import arb
from test_enclosures import EXACT

from sdreml._graph.arithmetic import Scalars
from sdreml._graph.operations import OPERATIONS
from sdreml._graph.program import Program
from sdreml._graph.symbols import apply, where
from sdreml.proof._trusted.laws import LawBounds
from sdreml.proof._trusted.tape import Tape

N_GRAPHS, N_STEPS, N_BOXES, N_POINTS = 60, 7, 3, 6
CONSTANTS = (0.0, 1.0, -1.0, 0.3, 2.5, -5.0)
# Each makes one expression from three earlier ones.
STEPS = [
    lambda a, b, c: a + b,
    lambda a, b, c: a - b,
    lambda a, b, c: a * b,
    lambda a, b, c: a / (1 + b * b),
    lambda a, b, c: apply("sin", a),
    lambda a, b, c: apply("tanh", a),
    lambda a, b, c: apply("arctan", a),
    lambda a, b, c: abs(a),
    lambda a, b, c: apply("floor", a),
    lambda a, b, c: apply("maximum", a, b),
    lambda a, b, c: apply("minimum", a, b),
    lambda a, b, c: apply("minimum", apply("maximum", a, -0.3), math.inf),
    lambda a, b, c: apply("maximum", a - 5, 0) ** 1.5,
    lambda a, b, c: abs(a) ** 1.5,
    lambda a, b, c: b * apply("sqrt", abs(a)),
    lambda a, b, c: a * b * abs(a) ** 0.3,
    lambda a, b, c: c * apply("sqrt", a * a + 2.5 * b * b),
    lambda a, b, c: -apply("sign", a) / 3 * b,
    lambda a, b, c: apply("sign", a) * b * apply("sin", a),
    lambda a, b, c: apply("less", 0, a) * (a * b + c),
    lambda a, b, c: apply("less_equal", a, 0) * (a * b),
    lambda a, b, c: where(apply("less", a, b), c, a),
    lambda a, b, c: where(apply("less", 0, a), a * b, a * c),
    lambda a, b, c: where(apply("less", 0, a), a * b, 0),
    lambda a, b, c: where(apply("equal", a, a), b, c),
    # These conditions are constant in a box, although their enclosures may not show it.
    lambda a, b, c: where(apply("less", 0, 2.5 * apply("maximum", a - 5, 0)), b, c),
    lambda a, b, c: where(apply("less", 0, apply("tanh", apply("maximum", a - 5, 0))), b, c),
    lambda a, b, c: where(apply("less_equal", 0.3 * apply("floor", a / 9 + 0.5) + 0.1, 0.1), b, c),
]


class Undecided(Exception):
    """The balls of the reference are too wide to decide a condition."""


def decided(op):
    def compare(*arguments):
        difference = arguments[0] - arguments[1] if op != "gate" else arguments[0]
        if not difference.is_exact() and difference.contains(0):
            raise Undecided
        return EXACT[op](*arguments)

    return compare


REFERENCE = Scalars(
    {op: EXACT[op] for op in OPERATIONS}
    | {op: decided(op) for op in ("less", "less_equal", "gate")}
    | {"equal": lambda a, b: arb(1) if a is b else decided("equal")(a, b)}
    | {"minimum": lambda a, b: a if b == math.inf else a.min(b)},
    from_constants=lambda constants: map(arb, constants),
)


def random_graph(rng):
    def build(x):
        known = [*x, x[0] - x[1], *rng.choice(CONSTANTS, 2).tolist()]
        for _ in range(N_STEPS):
            arguments = (known[i] for i in rng.integers(len(known), size=3))
            known.append(STEPS[rng.integers(len(STEPS))](*arguments))
        return known[-N_STEPS:]

    return Program.record(build, 2)


def random_box(rng):
    """Return a random box. Half of the boxes lie around the origin, where the kinks are."""
    centre = rng.normal(size=2) * rng.choice([0, 1])
    half_widths = 10.0 ** rng.uniform(-3, 0.3) * rng.uniform(0.3, 1, (2, 2))
    return centre - half_widths[0], centre + half_widths[1]


def reference_values(program, points):
    """Yield each point at which the reference is decided, with its values."""
    for point in points:
        try:
            yield point, program.run(REFERENCE, list(map(arb, point)), program.outputs)
        except Undecided:
            continue


def count_bounded_jacobians(program, low, high, rng):
    """Check the enclosures on one box, and count the outputs whose Jacobian has a bound."""
    tape = Tape(low[None], high[None])
    with np.errstate(all="ignore"):
        slots = LawBounds(tape).graph(tape.inputs, program=program)
        middle, radius = tape.jacobian(slots)
        ranges = [tape.enclose(slot[None]) for slot in slots]
    points = np.vstack([low, high, rng.uniform(low, high, (N_POINTS, 2))])
    samples = list(reference_values(program, points))
    for _, values in samples:
        for value, enclosure in zip(values, ranges):
            assert not (value < enclosure.low[0] or value > enclosure.high[0])

    bounded = np.flatnonzero(np.isfinite(middle + radius).all(axis=1))
    for (first, before), (second, after) in zip(samples, samples[1:]):
        step = [arb(b) - arb(a) for a, b in zip(first, second)]
        for i in bounded:
            linear = sum(arb(slope) * side for slope, side in zip(middle[i], step))
            allowed = sum(arb(slope) * abs(side) for slope, side in zip(radius[i], step))
            assert not abs(after[i] - before[i] - linear) > allowed, (i, first, second)
    return len(bounded) if len(samples) > N_POINTS else 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_values_and_jacobians_are_enclosed(seed):
    rng, n_bounded = np.random.default_rng(seed), 0
    for _ in range(N_GRAPHS):
        program = random_graph(rng)
        for _ in range(N_BOXES):
            n_bounded += count_bounded_jacobians(program, *random_box(rng), rng)
    # Enclosures with no bound would pass the checks above.
    assert n_bounded > 0.4 * N_GRAPHS * N_BOXES * N_STEPS
