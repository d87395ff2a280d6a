"""Every enclosure contains the result of python-flint's ball arithmetic, an independent check."""

import numpy as np
import pytest
from flint import arb, ctx
from systems import fitted, varying

from sdreml import problems
from sdreml._graph.functions import REPLACEMENTS
from sdreml._graph.operations import OPERATIONS
from sdreml._graph.program import Program
from sdreml._graph.symbols import apply, where
from sdreml.proof._trusted.functions import FUNCTIONS, SINC, SLOPES
from sdreml.proof._trusted.laws import LawBounds
from sdreml.proof._trusted.lyapunov import Lyapunov
from sdreml.proof._trusted.passes import bound_quadratics
from sdreml.proof._trusted.tape import Tape
from sdreml.runtime._controller import deployment_of

ctx.prec = 200
N_BOXES = 60


def sigmoid(a):
    return 1 / (1 + (-a).exp())


EXACT = {
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: a - b,
    "multiply": lambda a, b: a * b,
    "divide": lambda a, b: a / b,
    "power": lambda a, b: a**b,
    "arctan2": arb.atan2,
    "minimum": arb.min,
    "maximum": arb.max,
    "less": lambda a, b: arb(int(a < b)),
    "less_equal": lambda a, b: arb(int(a <= b)),
    "equal": lambda a, b: arb(int(a == b)),
    "gate": lambda a, b: b if a != 0 else arb(0),
    "fmod": lambda a, b: a - b * (a / b).sgn() * abs(a / b).floor(),
    "negative": lambda a: -a,
    "absolute": abs,
    "sign": arb.sgn,
}
EXACT |= {op: getattr(arb, op.replace("arc", "a")) for op in OPERATIONS if op not in EXACT}
ACTIVATIONS = {
    "tanh": (arb.tanh, lambda a: 1 - a.tanh() ** 2),
    "silu": (lambda a: a * sigmoid(a), lambda a: sigmoid(a) * (1 + a * (1 - sigmoid(a)))),
    "softplus": (lambda a: a.exp().log1p(), sigmoid),
    "relu": (lambda a: a.max(arb(0)), lambda a: arb(int(a > 0))),
}


def boxes(seed, n=2, reach=1.5):
    """Return boxes of all widths from a point to the whole range, some with a side at zero."""
    rng = np.random.default_rng(seed)
    low = reach * rng.normal(size=(N_BOXES, n))
    low[::7] = 0
    widths = (
        reach
        * 10.0 ** rng.choice([-17, -9, -3, -1.5, -1, -0.5, 0, 0.5], (N_BOXES, 1))
        * rng.random(low.shape)
    )
    return low, low + widths, rng


def assert_encloses(enclose, exact, seed, reach=1.5):
    """Check that the range, and the Taylor model at each point, contain the exact values."""
    low, high, rng = boxes(seed, reach=reach)
    tape = Tape(low, high)
    with np.errstate(all="ignore"):
        result = enclose(LawBounds(tape), tape.inputs)
        tight, slot = tape.enclose(result), result[0]
    n_bounded = 0
    for i in np.flatnonzero(~tape.is_undefined[slot]):
        n_bounded += 1
        for fraction in [[0, 0], [1, 1], [0, 1], [1, 0], [0.5, 0.5], *rng.random((4, 2))]:
            point = [
                arb(x) for x in np.clip(low[i] + fraction * (high[i] - low[i]), low[i], high[i])
            ]
            value = exact(*point)
            assert arb(tight.low[i]) <= value <= arb(tight.high[i]), (low[i], high[i])
            offsets = [
                (x - arb(c)) / arb(w)
                for x, c, w in zip(point, tape.centre[:2, i], tape.half_widths[:, i])
            ]
            linear = arb(tape.centre[slot, i]) + sum(
                arb(s) * xi for s, xi in zip(tape.slope[slot, :, i], offsets)
            )
            assert abs(value - linear) <= arb(tape.remainder[slot, i]) * (1 + 1e-9) + 1e-45
    assert n_bounded >= 5


def graph_of(function):
    program = Program.record(lambda x: [function(x)], 2)
    return lambda bounds, v: bounds.graph(v, program=program)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("op", OPERATIONS)
def test_each_operation(op, seed):
    arity = OPERATIONS[op].arity
    assert_encloses(
        graph_of(lambda x: apply(op, *x[:arity])), lambda *x: EXACT[op](*x[:arity]), seed
    )


@pytest.mark.parametrize("exponent", [2, 3, 4, -1, -2, 0.5, 1.5, -0.5])
def test_constant_powers(exponent):
    assert_encloses(graph_of(lambda x: x[0] ** exponent), lambda a, b: a ** arb(exponent), 0)


@pytest.mark.parametrize("reach", [1, 8])
@pytest.mark.parametrize("kind", ACTIVATIONS)
def test_activations(kind, reach):
    value, slope = ACTIVATIONS[kind]
    assert_encloses(
        lambda bounds, v: bounds.activation(v[:1], kind=kind), lambda a, b: value(a), 0, reach
    )
    assert_encloses(
        lambda bounds, v: bounds.slope(v[:1], kind=kind), lambda a, b: slope(a), 1, reach
    )


@pytest.mark.parametrize(
    "function",
    [SINC, *SLOPES.values(), *(FUNCTIONS[name] for name in ("tanh", "silu", "softplus", "sin"))],
)
def test_the_bounds_on_third_derivatives(function):
    t = np.linspace(-20, 20, 40_000)
    _, slope, curvature = function.derivatives(t)
    bound = np.minimum(function.max_third, function.tail * np.exp(-function.decay * np.abs(t)))
    assert (np.abs(np.gradient(curvature, t)) <= bound * (1 + 1e-5) + 1e-11)[1:-1].all()
    assert np.ptp(slope) <= function.slope_range


def test_rounding_is_outward():
    assert_encloses(graph_of(lambda x: (x[0] + 1e16) - 1e16), lambda a, b: a, 0)
    assert_encloses(
        graph_of(lambda x: x[0] * 0.1 * 10 - x[0]), lambda a, b: a * arb(0.1) * 10 - a, 0
    )


def test_choices_and_compositions():
    def function(x):
        return where(apply("less", x[1], x[0]), np.sin(x[0] * x[1]), x[0] ** 2) * np.tanh(
            x[0] - abs(x[1])
        )

    def exact(a, b):
        return ((a * b).sin() if a > b else a * a) * (a - abs(b)).tanh()

    assert_encloses(graph_of(function), exact, 0)
    assert_encloses(
        graph_of(lambda x: apply("maximum", x[0] - 9, 0.0) ** 2),
        lambda a, b: (a - 9).max(arb(0)) ** 2,
        0,
    )
    assert_encloses(
        graph_of(lambda x: REPLACEMENTS[np.sinc](x[:1])[0]), lambda a, b: (a * arb(np.pi)).sinc(), 1
    )


def test_what_may_be_nan_is_not_bounded():
    tape = Tape(np.array([[-1.0, 1]]), np.array([[1.0, 2]]))
    for function in (
        lambda x: np.sqrt(x[0]),
        lambda x: np.tanh(1 / x[0]),
        lambda x: np.sin(x[0]) / x[0],
        lambda x: np.minimum(x[1] - 99, np.log(x[0])),
    ):
        with np.errstate(all="ignore"):
            assert tape.enclose(graph_of(function)(LawBounds(tape), tape.inputs)).high == np.inf


@pytest.mark.slow
@pytest.mark.parametrize("target", ["value", "control"])
@pytest.mark.parametrize("architecture", ["mlp", "sdre", "optimal"])
def test_whole_laws_and_their_jacobians(architecture, target):
    problem = varying("BR", control_bounds=(-1, 1)) if target == "value" else problems.pendulum()
    controller = fitted(problem, target, architecture=architecture, epochs=2).to_controller(
        self_contained=True
    )
    rng = np.random.default_rng(0)
    low = rng.uniform(*problem.domain, (8, problem.n_states))
    for corner in low:
        tape = Tape(corner[None], corner[None] + 0.02)
        X = corner + 0.02 * rng.random((200, problem.n_states))
        with np.errstate(all="ignore"):
            u, U = (
                deployment_of(controller).law.run(LawBounds(tape, {"x": tape.inputs})),
                controller(X),
            )
            enclosure, (middle, radius) = tape.enclose(u[:1]), tape.jacobian(u)
        assert enclosure.low <= U[:, 0].min() and U[:, 0].max() <= enclosure.high
        assert enclosure.high - enclosure.low < 2 * np.ptp(U[:, 0]) + 0.05
        steps = np.diff(X, axis=0)
        assert (
            np.abs(np.diff(U, axis=0) - steps @ middle.T) <= np.abs(steps) @ radius.T + 1e-12
        ).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_capped_ratio_has_a_bound_where_its_denominator_has_none(seed):
    enclose = graph_of(lambda x: np.minimum(np.maximum(x[0], 0) / np.maximum(x[1], 1e-6), 1.0))
    assert_encloses(enclose, lambda a, b: (a.max(arb(0)) / b.max(arb(1e-6))).min(arb(1)), seed)
    tape = Tape(-np.ones((1, 2)), np.ones((1, 2)))
    with np.errstate(all="ignore"):
        assert tape.range(enclose(LawBounds(tape), tape.inputs))[1] < 1.001


@pytest.mark.parametrize("steepness", [1, 40])
def test_the_change_of_a_network(steepness):
    rng = np.random.default_rng(steepness)
    layers = tuple(
        (factor * rng.normal(size=shape), rng.normal(size=shape[0]))
        for factor, shape in ((steepness, (4, 1)), (1, (3, 4)), (1, (1, 3)))
    )

    def exact(z):
        values = [z]
        for weight, bias in layers:
            sums = [
                sum(arb(w) * v for w, v in zip(row, values)) + arb(b)
                for row, b in zip(weight, bias)
            ]
            values = [own.tanh() for own in sums]
        return sums[0]

    lyapunov = Lyapunov(np.eye(1), layers, box=None, radius=0.0)
    assert_encloses(
        lambda bounds, v: lyapunov.network_and_change(bounds, v[:1], v[1:])[1],
        lambda z, d: exact(z + d) - exact(z),
        seed=0,
    )


@pytest.mark.parametrize("n", [1, 3, 6])
def test_the_bound_on_a_quadratic_form_holds_and_is_tight_if_it_is_concave(n):
    from scipy.optimize import minimize

    rng, count = np.random.default_rng(n), 40
    slope, form = (
        rng.normal(size=(n, count)) * 10.0 ** rng.integers(-2, 2, count),
        rng.normal(size=(n, n, count)),
    )
    form[..., ::2] = -np.einsum("ikb,jkb->ijb", form, form)[..., ::2] - n * np.eye(n)[..., None]
    bounds = np.empty(count)
    bound_quadratics(slope, form, 1.0, np.zeros((2 * n + 2, n)), bounds)
    for j, bound in enumerate(bounds):

        def negative(xi, j=j):
            return -(slope[:, j] @ xi + xi @ form[..., j] @ xi)

        highest = max(
            -minimize(negative, xi, bounds=[(-1, 1)] * n).fun for xi in rng.uniform(-1, 1, (4, n))
        )
        assert highest <= bound + 1e-9
        assert j % 2 or bound <= highest + 0.1 * np.abs(slope[:, j]).sum() + 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_curvature_cancels_between_operations(seed):
    def nearly_flat(x, m=np):
        return (x[0] + x[1]) ** 2 - x[0] * x[0] - 2 * x[0] * x[1] + 2 * m.cos(x[1])

    assert_encloses(graph_of(nearly_flat), lambda *x: nearly_flat(x, arb), seed)
    tape = Tape(np.full((1, 2), -0.1), np.full((1, 2), 0.1))
    low, _, high, _ = tape.enclose(graph_of(nearly_flat)(LawBounds(tape), tape.inputs))
    assert high - low < 2e-3
