"""Check that the parts of a problem agree with each other."""

from __future__ import annotations

import numpy as np

from .._utils.linalg import matvec
from .._utils.validation import Array, brief
from ._coefficient import Coefficient
from ._factorize import Drift
from ._steps import Steps


def check_stacking(term: Coefficient, X: Array) -> None:
    """A function of one state can swallow a stack and give the right shape by accident."""
    if term.vectorized and term.constant is None:
        together = term(X).copy()
        apart = np.concatenate([term(x[None]).copy() for x in X])
        if (np.abs(together - apart) > 1e-5 * np.abs(np.nan_to_num(apart)).max()).any():
            raise ValueError(
                f"{term.name}(x) gives a stack of states other values than each state alone. "
                "With vectorized=True, states are rows: use X[:, i] for entry i."
            )


def check_factorization(A: Coefficient, drift: Drift, state: Array, X: Array, steps: Steps) -> None:
    """Compare A(x)(x − xₑ) with f(x) + B(x)uₑ."""
    matrices, offsets = A(X), X - state
    claimed, actual = matvec(matrices, offsets), drift(X) - drift(state[None])
    size = np.nan_to_num(matvec(np.abs(matrices), np.abs(offsets)) + np.abs(actual)).max(axis=0)
    wrong = np.abs(claimed - actual) > max(1e-6, 30 * steps.noise) * size + 1e-14 * size.max()
    if wrong.any():
        sample, row = np.argwhere(wrong)[0]
        raise ValueError(
            f"A and f disagree in row {row} at x = {brief(X[sample])}: A(x)(x − xₑ) gives "
            f"{claimed[sample, row]:.8g}, but f(x) + B(x)uₑ gives {actual[sample, row]:.8g}. "
            "Mend the factorisation, or leave A out and let from_dynamics find one."
        )
