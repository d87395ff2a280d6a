"""``architecture="sdre"``: the network outputs Π or K, which equals LQR's at the equilibrium."""

import numpy as np

from ...._system import System
from ..._labels.consistency import is_frozen, mismatches
from ..._labels.samples import Samples
from ..._targets import Target
from .._interface import ArchitectureKind, Blueprint
from .anchored import Anchored, MatrixNetwork
from .features import FEW_STATES
from .gain import AnchoredGain
from .value import AnchoredValue

_VARIANTS: dict[str, type[Anchored]] = {"value": AnchoredValue, "control": AnchoredGain}


class SDREKind(ArchitectureKind):
    name = "sdre"
    needs_problem = True
    precedence = 1
    max_learning_rate = 1.5e-2

    def choose_features(self, system: System | None, asked: str) -> str:
        assert system is not None
        system.require_sdre()
        if asked != "auto":
            return asked
        is_cheaper = system.n_states <= FEW_STATES or system.coefficients.is_factorized
        return "state" if is_cheaper else "coefficients"

    def label_faults(self, samples: Samples, system: System | None, target: Target) -> list[str]:
        assert system is not None
        faults = mismatches(samples, system, target)
        if not is_frozen(samples, system, target):
            faults.append(
                f'architecture="sdre" needs frozen labels, with {target.frozen_identity}, and this '
                'grad_y violates that identity. For true derivatives, as from gradient="exact", '
                'use architecture="mlp", or "optimal" for optimal labels. If a Pipeline or '
                "TransformedTargetRegressor has scaled X or y, use make_gradient_pipeline."
            )
        return faults

    def design(
        self,
        samples: Samples,
        system: System | None,
        target: Target,
        blueprint: Blueprint,
        rng: np.random.Generator,
    ) -> tuple[Anchored, MatrixNetwork]:
        assert system is not None
        return _VARIANTS[target.name].design(samples, system, blueprint, rng)


KIND = SDREKind()
