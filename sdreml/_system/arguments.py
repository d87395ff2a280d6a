"""Check what a user passes for p and for the earlier inputs: to a controller, or as signals."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._utils.validation import Array, as_finite, as_rows
from .layout import RowLayout
from .parameters import check_inside, with_parameters
from .region import Box

#: One array (length, k) with p at each sample, or several of any lengths.
Signals: TypeAlias = ArrayLike | Sequence[ArrayLike]


def read_arguments(
    x: ArrayLike,
    p: ArrayLike | None,
    previous: ArrayLike | None,
    layout: RowLayout,
    box: Box | None,
) -> tuple[Array, bool]:
    """Check a controller's arguments. Return rows (x, previous, p), and whether x was one state."""
    X, single = as_rows(x, layout.n_plant_states, "x")
    if layout.n_previous:
        X = _appended(X, _read_previous(previous, layout), "previous")
    if box is None:
        if p is not None and np.size(p):
            raise ValueError(f"This controller has no parameters; got p={p!r}. Pass x alone.")
        return X, single
    if p is None:
        raise ValueError(f"This controller needs p, of shape {layout.p_shape}: controller(x, p).")
    if layout.n_preview:
        values = _read_windows(as_finite(p, "p"), layout, n_rows=len(X))
    else:
        values, _ = as_rows(p, layout.n_parameters, "p")
    X = _appended(X, values, "p")
    check_inside(box, values.reshape(-1, layout.n_parameters), "The call")
    return layout.with_window(X), single


def read_signals(value: Signals, box: Box | None, is_sampled: bool, name: str) -> list[Array]:
    """Return each signal as an array (length, k)."""
    if box is None or not is_sampled:
        raise ValueError(
            f"{name} gives p at each sample, so problem must be a sampled family; it "
            + ("has no parameters. Leave it out." if box is None else "is in continuous time.")
            + " Use problem.sampled(sample_time)." * (box is not None)
        )
    k = len(box.low)
    if isinstance(value, list | tuple) and len({np.shape(item) for item in value}) > 1:
        signals = [as_finite(item, name) for item in value]
    else:
        whole = as_finite(value, name)
        is_one = whole.ndim < 2 or (whole.ndim == 2 and (k > 1 or whole.shape[1] == 1))
        signals = [whole] if is_one else list(whole)
    signals = [own[:, None] if own.ndim == k == 1 else own for own in signals]
    for signal in signals or [np.empty(0)]:
        if signal.ndim != 2 or signal.shape[1] != k or not len(signal):
            raise ValueError(
                f"{name} must be an array (length, {k}) with p at each sample, or several of "
                f"those; got shape {signal.shape}."
            )
        check_inside(box, signal, name)
    return signals


def padded(signals: list[Array]) -> Array:
    """Stack the signals. A short one holds its last p."""
    samples = np.arange(max(map(len, signals)))
    return np.array([signal[np.minimum(samples, len(signal) - 1)] for signal in signals])


def _appended(X: Array, rows: Array, name: str) -> Array:
    if len(rows) not in (1, len(X)):
        raise ValueError(
            f"{name} must be one row, or one for each of the {len(X)} states; got {len(rows)}."
        )
    return with_parameters(X, rows)


def _read_previous(previous: ArrayLike | None, layout: RowLayout) -> Array:
    count, m, shape = layout.n_past_inputs, layout.n_controls, layout.previous_shape
    if previous is None:
        outputs = "own last output" if count == 1 else f"last {count} outputs, oldest first"
        raise ValueError(
            f"This controller needs its {outputs}, or uₑ at the first sample: "
            "controller(x, previous=u)."
        )
    given = as_finite(previous, "previous")
    if count == 1:
        return as_rows(given[:, None] if m == 1 and given.ndim == 1 else given, m, "previous")[0]
    is_flat = given.ndim <= 2 and given.shape[-1:] == (layout.n_previous,)
    if not (is_flat or (given.ndim <= 3 and given.shape[-2:] == shape)):
        raise ValueError(
            f"previous must hold the last {count} outputs, oldest first, in shape {shape}, or "
            f"(N, {count}, {m}) for N states; got {given.shape}."
        )
    return given.reshape(-1, layout.n_previous)


def _read_windows(p: Array, layout: RowLayout, n_rows: int) -> Array:
    """Return rows that each hold a whole window, or else one p that is held."""
    length, k = shape = layout.p_shape
    if p.shape == shape and n_rows == length:
        raise ValueError(
            f"p of shape {shape} has two readings for {n_rows} states: one window for all, or a "
            f"constant p for each. Pass shape (1, {length}, {k}) or ({n_rows}, {length}, {k})."
        )
    if (p.ndim <= 3 and p.shape[-2:] == shape) or (k == 1 and p.shape == (length,)):
        return p.reshape(-1, length * k)
    if p.shape in ((k,), (1, k), (n_rows, k)) or (k == 1 and not p.ndim):
        return p.reshape(-1, k)
    raise ValueError(
        f"p must be a window of shape {shape}, with p now and at the next {length - 1} samples; "
        f"got {p.shape}. For N states pass (N, {length}, {k}), and for a constant p pass ({k},)."
    )
