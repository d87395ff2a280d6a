"""The features of ``architecture="sdre"``, which are zero at the equilibrium."""

from dataclasses import dataclass

import numpy as np

from ...._system import System
from ...._utils import Array, brief, row_slices
from ....runtime._law import Law

FEW_STATES = 10
# An entry that varies by less than this, relative to its row, holds only finite-difference noise.
_NOISE = 1e-9


@dataclass(frozen=True)
class Features:
    """Chosen entries of x, or of the flattened A, B, Q, R, minus their equilibrium values.

    `rest` holds those values. The name is a key of the model file.
    """

    index: dict[str, Array]
    rest: Array
    with_squares: bool = False

    def __call__(self, system: System, X: Array) -> Array:
        raw = np.empty((len(X), len(self.rest)))
        for rows in row_slices(len(X), system.n_states**2) if self.index else []:
            parts = [_flat(system, name, X[rows])[:, index] for name, index in self.index.items()]
            raw[rows] = np.hstack(parts) - self.rest
        _check_finite(raw, X)
        return np.hstack([raw, raw**2]) if self.with_squares else raw

    def write_law(self, law: Law) -> int:
        parts = [
            law.add("take", law.row if name == "x" else law.input(name), index=index)
            for name, index in self.index.items()
        ]
        raw = law.shift(law.add("concat", *parts) if parts[1:] else parts[0], -self.rest)
        return law.add("concat", raw, law.add("multiply", raw, raw)) if self.with_squares else raw


def varying_entries(system: System, X: Array) -> Features:
    """Return every entry of the coefficients that varies over the states X."""
    index = {}
    for term in system.coefficients:
        name = term.name
        if term.constant is None:
            nominal = term(system.equilibrium_row[None])[0].copy()
            change = np.zeros_like(nominal)
            for rows in row_slices(len(X), nominal.size):
                values = term(X[rows])
                _check_finite(values, X[rows])
                change = np.maximum(change, np.abs(values - nominal).max(axis=0))
            units = system.domain.scale if name == "A" else 1.0
            floor = ((np.abs(nominal) + change) * units).max(axis=1, keepdims=True) / units
            noise = (
                _NOISE * floor
                if name == "A" and system.coefficients.is_factorized
                else 1e-13 * np.abs(nominal)
            )
            index[name] = np.flatnonzero(change > noise)
    return _select(system, index)


def distinct_entries(system: System, entries: Features, values: Array) -> Features:
    """Keep one of each set of entries whose `values` are multiples of each other."""
    signature = np.random.default_rng(0).normal(size=(2, len(values))) @ values
    signature = np.abs(signature) / np.maximum(np.linalg.norm(values, axis=0), 1e-300)
    keep = np.zeros(values.shape[1], bool)
    keep[np.unique(signature.round(9), axis=1, return_index=True)[1]] = True
    masks = np.split(keep, np.cumsum([len(index) for index in entries.index.values()]))
    kept = {name: index[mask] for (name, index), mask in zip(entries.index.items(), masks)}
    return _select(system, kept)


def influential_states(system: System, entries: Features, X: Array, values: Array) -> Features:
    """Keep the states that the coefficients depend on.

    The law then ignores the others exactly, however far they leave the domain.
    """
    tolerance = 1e-6 * np.abs(values).max(axis=0)

    def matters(columns: Array, rows: slice) -> bool:
        moved = X[rows].copy()
        moved[:, columns] = (moved[:, columns] + system.equilibrium_row[columns]) / 2
        try:
            return bool((np.abs(entries(system, moved) - values[rows]) > tolerance).any())
        except (ValueError, ArithmeticError):
            return True

    every = np.arange(system.layout.n_columns)
    used = np.array([matters(every == j, slice(4)) for j in every])
    if not used.all() and matters(~used, slice(None)):
        used = np.array([used[j] or matters(every == j, slice(None)) for j in every])
    index = np.flatnonzero(used) if used.any() else every
    return Features({"x": index}, system.equilibrium_row[index], len(index) > FEW_STATES)


def _select(system: System, index: dict[str, Array]) -> Features:
    index = {name: chosen for name, chosen in index.items() if chosen.size}
    nominal = [
        _flat(system, name, system.equilibrium_row[None])[0, chosen]
        for name, chosen in index.items()
    ]
    return Features(index, np.concatenate([[], *nominal]))


def _flat(system: System, name: str, X: Array) -> Array:
    return X if name == "x" else system.coefficients[name](X).reshape(len(X), -1)


def _check_finite(values: Array, X: Array) -> None:
    bad = ~np.isfinite(values.reshape(len(X), -1) if values.size else X).all(axis=1)
    if bad.any():
        raise ValueError(
            f"The problem's coefficients are not finite at x = {brief(X[bad][0])}. "
            "Leave such states out of X."
        )
