"""The inputs and the scales that the two variants share."""

import numpy as np
import torch

from ...._system import System
from ...._utils import Array
from ....runtime._law import Law
from ..._labels.samples import root_mean_square
from .._network import Layer, Network, as_array, initial_layers, write_hidden

# With more states than this, the network reads them along Π's axes, each as large as it matters.
_MAX_STATES_UNROTATED = 10
# The share of the inputs' variance that is spread evenly, since Π shows the first order alone.
_EVEN_SHARE = 0.1
# The least spread of a state, in half-widths of the domain, so that a constant one has a unit.
_MIN_SPREAD = 1e-3
# Errors count relative to a row's cost-to-go, but not to less than this share of the mean one.
_FLOOR = 0.05
# Steeper first units learn a jump of the law sooner, and generalise less. This takes a third off
# the mean excess cost of the limited cart-pole.
_SHARPNESS = 2.0


def input_map(system: System, X: Array) -> Array:
    """Return W such that the network's inputs z = e·W have variances that sum to one."""
    offset, n = system.set_point.offset(X), system.n_states
    spread = np.maximum(root_mean_square(offset, 0), _MIN_SPREAD * system.domain.scale)
    W = np.diag(1 / spread)
    if n > _MAX_STATES_UNROTATED:
        values, axes = np.linalg.eigh(system.lqr.nominal.P * np.outer(spread, spread))
        shares = np.abs(values) / (np.abs(values).sum() or 1.0)
        W = W @ axes * np.sqrt(shares + _EVEN_SHARE / n)
    return W / (root_mean_square(offset @ W) * np.sqrt(n))


def cost_floor(costs: Array) -> float:
    return _FLOOR * float(np.abs(costs).mean()) or 1.0


def typical_size(residuals: Array, labels: Array) -> float:
    """Return the mean length of the rows. One that is only rounding is not scaled up."""
    lengths = np.linalg.norm(residuals.reshape(len(residuals), -1), axis=1)
    whole = np.linalg.norm(labels.reshape(len(labels), -1), axis=1)
    return max(float(lengths.mean()), 1e-3 * float(whole.mean())) or 1.0


def sharp_layers(n_inputs: int, widths: list[int], rng: np.random.Generator) -> list[Layer]:
    (weight, bias), *later = initial_layers(n_inputs, widths, rng)
    return [(_SHARPNESS * weight, _SHARPNESS * bias), *later]


def network_inputs(system: System, W: Array, X: Array) -> Array:
    """Return z = e·W, followed by any parameters, each about as large as an entry of z."""
    z, box = system.set_point.offset(X) @ W, system.parameters
    if box is None:
        return z
    return np.hstack([z, (X[:, len(W) :] - box.center) * _parameter_rates(system)])


def write_network(
    law: Law, system: System, W: Array, offset: int, network: Network
) -> tuple[list[Layer], list[int], int]:
    """Add the hidden layers. Return them as maps of e, their sums, and their change from rest."""
    (weight, bias), *later = network.layers()
    by_offset, source, box = weight[:, : len(W)] @ W.T, offset, system.parameters
    first = by_offset, bias
    if box is not None:
        by_parameter = weight[:, len(W) :] * _parameter_rates(system)
        source = law.add("concat", offset, law.shift(law.input("p"), -box.center))
        first = np.hstack([by_offset, by_parameter]), bias
    sums = write_hidden(law, source, [first, *later], network.activation)
    at_rest = as_array(network.hidden(torch.zeros_like(network.weights[0][0])))
    # Subtracting before the last product keeps its rounding proportional to the change.
    change = law.shift(law.add("activation", sums[-1], kind=network.activation), -at_rest)
    return [(by_offset, bias), *later], sums, change


def _parameter_rates(system: System) -> Array:
    assert system.parameters is not None
    return np.sqrt(3 / system.layout.n_columns) / system.parameters.scale
