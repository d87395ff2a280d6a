"""The network inputs and the scales that both variants use."""

import numpy as np
import torch

from ...._system import System
from ...._system.sampled.preview import window_offsets
from ...._utils import Array
from ....runtime._context import write_offset, write_window_offsets
from ....runtime._law import Law
from ..._labels.samples import root_mean_square
from .._network import Layer, Network, as_array, initial_layers, write_hidden

# With more states than this, the inputs are coordinates along Π's eigenvectors, scaled by the
# square roots of the eigenvalues.
_MAX_STATES_UNROTATED = 10
# This fraction of the inputs' variance is spread evenly, since Π describes only the linearisation.
_EVEN_FRACTION = 0.1
# The minimum spread of a state, in half-widths of the domain, so that a constant state has a scale.
_MIN_SPREAD = 1e-3
# Errors are relative to a row's cost-to-go plus this fraction of the mean cost-to-go.
_FLOOR = 0.05
# A factor on the first layer. Steeper units learn a discontinuity of the law sooner, but generalise
# less well. This value lowers the mean excess cost of the cart-pole with limits by a third.
_SHARPNESS = 2.0
# The blocks of a window, and the minimum spread of each, in half-widths of the box of p.
_N_BLOCKS, _MIN_WINDOW_SPREAD = 8, 0.05


def deviation(system: System, X: Array) -> Array:
    """Return e = x − xₑ, followed with preview by each later p less the present one."""
    offset = system.set_point.offset(X)
    return np.hstack([offset, window_offsets(system, X)]) if system.layout.n_preview else offset


def write_deviation(law: Law, system: System) -> int:
    offset = write_offset(law, system)
    if not system.layout.n_preview:
        return offset
    return law.add("concat", offset, write_window_offsets(law, system))


def input_map(system: System, X: Array) -> Array:
    """Return W such that the network's inputs z = e·W have variances that sum to one.

    With preview, the inputs from the window have as much variance again.
    """
    W = _map_of_states(system, X)
    if not system.layout.n_preview:
        return W
    from scipy.linalg import block_diag

    return block_diag(W, _map_of_window(system, X))


def _map_of_window(system: System, X: Array) -> Array:
    """The network reads the window's means over blocks, which grow with the time ahead."""
    assert system.parameters is not None
    length, k = system.layout.n_preview, system.n_parameters
    # The ends of the blocks are evenly spaced in the square root of the time, and differ.
    count = min(length, _N_BLOCKS)
    ends = np.arange(count + 1) + np.round((length - count) * np.linspace(0, 1, count + 1) ** 2)
    is_in_block = np.diff(np.arange(length)[:, None] < ends, axis=1)
    means = np.kron(is_in_block / np.diff(ends), np.eye(k))
    sizes = np.sqrt(np.mean((window_offsets(system, X) @ means) ** 2, axis=0))
    sizes = np.maximum(sizes, _MIN_WINDOW_SPREAD * np.tile(system.parameters.scale, count))
    return means / (sizes * np.sqrt(count * k))


def _map_of_states(system: System, X: Array) -> Array:
    offset, n = system.set_point.offset(X), system.n_states
    spread = np.maximum(root_mean_square(offset, 0), _MIN_SPREAD * system.domain.scale)
    W = np.diag(1 / spread)
    if n > _MAX_STATES_UNROTATED:
        values, axes = np.linalg.eigh(system.lqr.nominal.P * np.outer(spread, spread))
        fractions = np.abs(values) / (np.abs(values).sum() or 1.0)
        W = W @ axes * np.sqrt(fractions + _EVEN_FRACTION / n)
    return W / (root_mean_square(offset @ W) * np.sqrt(n))


def cost_floor(costs: Array) -> float:
    return _FLOOR * float(np.abs(costs).mean()) or 1.0


def typical_size(residuals: Array, labels: Array) -> float:
    """Return the mean norm of the residuals, with a floor so that rounding is not magnified."""
    lengths = np.linalg.norm(residuals.reshape(len(residuals), -1), axis=1)
    whole = np.linalg.norm(labels.reshape(len(labels), -1), axis=1)
    return max(float(lengths.mean()), 1e-3 * float(whole.mean())) or 1.0


def sharp_layers(n_inputs: int, widths: list[int], rng: np.random.Generator) -> list[Layer]:
    (weight, bias), *later = initial_layers(n_inputs, widths, rng)
    return [(_SHARPNESS * weight, _SHARPNESS * bias), *later]


def network_inputs(system: System, W: Array, X: Array) -> Array:
    """Return z = e·W, followed by any parameters, each about as large as an entry of z."""
    z, box = deviation(system, X) @ W, system.parameters
    if box is None:
        return z
    return np.hstack([z, (X[:, system.layout.p] - box.center) * parameter_rates(system)])


def write_network(
    law: Law, system: System, W: Array, offset: int, network: Network
) -> tuple[list[Layer], list[int], int]:
    """Add the hidden layers to the law.

    Return the layers as functions of e, the steps of their pre-activations, and the step of the
    last layer's change from its value at the equilibrium.
    """
    (weight, bias), *later = network.layers()
    by_offset, source, box = weight[:, : W.shape[1]] @ W.T, offset, system.parameters
    first = by_offset, bias
    if box is not None:
        by_parameter = weight[:, W.shape[1] :] * parameter_rates(system)
        source = law.add("concat", offset, law.shift(law.p, -box.center))
        first = np.hstack([by_offset, by_parameter]), bias
    sums = write_hidden(law, source, [first, *later], network.activation)
    return [(by_offset, bias), *later], sums, write_change(law, sums, network)


def write_change(law: Law, sums: list[int], network: Network) -> int:
    """Add the change of the last hidden layer from its value at the equilibrium."""
    at_equilibrium = as_array(network.hidden(torch.zeros_like(network.weights[0][0])))
    # Subtracting before the last product keeps its rounding proportional to the change.
    return law.shift(law.add("activation", sums[-1], kind=network.activation), -at_equilibrium)


def parameter_rates(system: System) -> Array:
    assert system.parameters is not None
    return np.sqrt(3 / system.layout.n_columns) / system.parameters.scale
