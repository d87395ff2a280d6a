"""The layout of the columns in a row X.

A row X is (x, previous, p): the plant's state, the controller's earlier outputs, oldest first, and
the parameters. The first two make up the augmented state z that the solver and LQR work with.
Derivatives are taken with respect to w = (u, z).

A row may go on with the p of later samples, the last of which is then held for ever. A law with
preview reads a fixed number of those, its window. An initial state may have a whole signal.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._utils import Array


@dataclass(frozen=True)
class RowLayout:
    n_plant_states: int
    n_controls: int
    #: How many earlier outputs a row holds, each of `n_controls` numbers.
    n_past_inputs: int = 0
    n_parameters: int = 0
    #: How many later samples of p a law reads.
    n_preview: int = 0

    @cached_property
    def n_previous(self) -> int:
        return self.n_past_inputs * self.n_controls

    @cached_property
    def n_states(self) -> int:
        """The size of z."""
        return self.n_plant_states + self.n_previous

    @cached_property
    def n_columns(self) -> int:
        return self.n_states + self.n_parameters

    @cached_property
    def n_features(self) -> int:
        """The width of the rows that a law reads, with their window."""
        return self.n_columns + self.n_preview * self.n_parameters

    @cached_property
    def previous_shape(self) -> tuple[int, ...]:
        """The shape of a law's argument `previous`."""
        is_several = self.n_past_inputs > 1
        return (self.n_past_inputs, self.n_controls) if is_several else (self.n_previous,)

    @cached_property
    def p_shape(self) -> tuple[int, ...]:
        """The shape of a law's argument p."""
        return (self.n_preview + 1, self.n_parameters) if self.n_preview else (self.n_parameters,)

    @cached_property
    def x(self) -> slice:
        return slice(0, self.n_plant_states)

    @cached_property
    def previous(self) -> slice:
        return slice(self.n_plant_states, self.n_states)

    @cached_property
    def p(self) -> slice:
        return slice(self.n_states, self.n_columns)

    def past_input(self, age: int) -> slice:
        """Return the columns of the output from `age` samples ago, with age ≥ 1."""
        first = self.n_states - age * self.n_controls
        return slice(first, first + self.n_controls)

    @cached_property
    def of_plant(self) -> "RowLayout":
        """The layout of the rows (x, p)."""
        return replace(self, n_past_inputs=0, n_preview=0)

    def split(self, X: Array) -> tuple[Array, Array, Array]:
        """Return views of x, previous and p. The last two may have no columns."""
        return X[..., self.x], X[..., self.previous], X[..., self.p]

    def plant_rows(self, X: Array) -> Array:
        """Return the rows (x, p)."""
        return np.concatenate([X[..., self.x], X[..., self.p]], axis=-1)

    def with_previous(self, plant_rows: Array, previous: Array) -> Array:
        """Return the rows (x, previous, p), given the rows (x, p)."""
        x, rest = np.split(plant_rows, [self.n_plant_states], axis=-1)
        return np.concatenate([x, previous, rest], axis=-1)

    def shifted(self, X: Array, change: Array) -> Array:
        """Return the rows X with `change` added to z."""
        if not self.n_parameters:
            return X + change
        unchanged = np.zeros((*change.shape[:-1], X.shape[-1] - self.n_states))
        return X + np.concatenate([change, unchanged], axis=-1)

    def input_of_age(self, X: Array, U: Array, age: int) -> Array:
        """Return the output from `age` samples ago. For age zero, that is U."""
        return X[..., self.past_input(age)] if age else U

    def next_previous(self, previous: Array, U: Array) -> Array:
        """Return `previous` one sample later: the oldest output is dropped, and U is added."""
        return np.concatenate([previous, U], axis=-1)[..., self.n_controls :]

    # Rows that go on with the p of later samples.

    def has_signal(self, X: Array) -> bool:
        return X.shape[-1] > self.n_columns

    def present(self, X: Array) -> Array:
        """Return the rows without any later p."""
        return X[..., : self.n_columns]

    def signal(self, X: Array) -> Array:
        """Return p now and at each later sample that the rows hold: (…, length, k)."""
        length = (X.shape[-1] - self.n_states) // self.n_parameters if self.n_parameters else 1
        return X[..., self.n_states :].reshape(*X.shape[:-1], length, self.n_parameters)

    def signal_at(self, X: Array, samples: Array | int) -> Array:
        """Return p at one or more of the samples from now on."""
        signal = self.signal(X)
        return signal.take(np.minimum(samples, signal.shape[-2] - 1), axis=-2)

    def with_signal(self, X: Array, signal: Array) -> Array:
        """Return the z of the rows X, followed by a signal of shape (…, length, k)."""
        flat = signal.reshape(*X.shape[:-1], signal.shape[-2] * signal.shape[-1])
        return np.concatenate([X[..., : self.n_states], flat], axis=-1)

    def with_window(self, X: Array) -> Array:
        """Return the rows as a law reads them: their signal is cut, or held, to fill the window."""
        if X.shape[-1] == self.n_features:
            return X
        return self.with_signal(X, self.signal_at(X, np.arange(self.n_preview + 1)))

    def windows_along(self, X: Array) -> Array:
        """Give each of the rows of consecutive samples its window, from the rows that follow."""
        later = np.add.outer(np.arange(len(X)), np.arange(self.n_preview + 1))
        return self.with_signal(X, X[:, self.p][np.minimum(later, len(X) - 1)])

    def signal_lengths(self, X: Array) -> Array:
        """Return the number of samples after which each row's p stays constant."""
        signal = self.signal(X)
        changes = (signal[:, 1:] != signal[:, :-1]).any(axis=2)
        return (changes * np.arange(1, signal.shape[1])).max(axis=1, initial=0)

    def with_last_p(self, X: Array) -> Array:
        """Return the rows (z, p), with the p that each signal ends at."""
        return self.with_signal(X, self.signal(X)[..., -1:, :]) if self.has_signal(X) else X

    # The same parts within w = (u, z), and the selection matrices that extract them.

    @property
    def size_of_w(self) -> int:
        return self.n_controls + self.n_states

    def input_in_w(self, age: int) -> slice:
        """Return the entries of w that hold the output from `age` samples ago."""
        first = self.n_controls + self.past_input(age).start if age else 0
        return slice(first, first + self.n_controls)

    def pick_input(self, age: int) -> Array:
        return np.eye(self.size_of_w)[self.input_in_w(age)]

    def pick_x(self) -> Array:
        return np.eye(self.size_of_w)[self.n_controls :][self.x]

    def pick_previous(self) -> Array:
        return np.eye(self.size_of_w)[self.n_controls :][self.previous]

    def pick_next_previous(self) -> Array:
        return self.next_previous(self.pick_previous().T, self.pick_input(age=0).T).T
