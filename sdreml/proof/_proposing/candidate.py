"""Learn a candidate Lyapunov function L = log V = log|z|² + N(z), with the sublevel set L ≤ 0.

First, L and its rate are fitted to a cost-to-go along closed-loop trajectories. Then hinge losses
make L decrease in the sublevel set, extend that set over the domain, and exclude inadmissible
points from it.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._utils import Array
from ..._utils.deadline import seconds_left
from ...estimators._training.criterion import GradientAugmentedLoss
from ...estimators._training.soap import Soap
from ...estimators._training.threads import suitable_threads
from .._trusted.loop import ClosedLoop
from .._trusted.lyapunov import Lyapunov
from .estimates import estimates_for
from .samples import Points, points_at
from .survey import Survey, plant_distances

_WIDTH, _BATCH = 24, 512
_FIT_STEPS, _FIT_RATE, _SHAPING_RATE = 500, 2e-2, 6e-3
# New points are drawn at this interval, and those with the largest loss are kept.
_STEPS_PER_DRAW, _N_DRAWN, _N_KEPT = 60, 24_000, 2000
# The required decrease of L while z travels the distance |z|. A larger one takes fewer boxes to
# prove, but is harder to learn. The gap is the margin of the hinge losses on each side of L = 0.
_MIN_DECREASE, _GAP = 0.15, 0.03
# Weights relative to the loss on the decrease: of covering the domain, and of the penalty on the
# network's weights, since large weights widen the enclosures.
_COVERAGE_WEIGHT, _WEIGHT_DECAY = 0.3, 6e-5
# A barrier's width is a fraction of its constraint's range. Its offset from the limit is in widths.
_BARRIER_WIDTH, _BARRIER_OFFSET, _BARRIER_HEIGHT = 2e-4, 2.0, 2.0
# The same for an earlier input, whose barrier lies outside its range.
_PREVIOUS_WIDTH, _PREVIOUS_OFFSET = 0.12, 5.0


class LyapunovNetwork(torch.nn.Module):
    """Computes L. Each barrier is a steep, fixed first-layer unit that raises L near a limit."""

    def __init__(
        self, unit: Array, barriers: tuple[Array, Array], rng: np.random.Generator
    ) -> None:
        super().__init__()
        self.unit, self.barriers = _tensor(unit), [_tensor(part) for part in barriers]
        n_barriers = len(barriers[1])
        shapes = [
            (_WIDTH, len(unit)),
            (_WIDTH + bool(n_barriers), _WIDTH + n_barriers),
            (1, _WIDTH + bool(n_barriers)),
        ]
        weights = [rng.normal(size=shape) / shape[1] ** 0.5 for shape in shapes]
        biases = [0.5 * rng.normal(size=rows) for rows, _ in shapes]
        if n_barriers:
            weights[1][-1] = weights[1][:, _WIDTH:] = 0.0
            weights[1][-1, _WIDTH:] = weights[2][0, -1] = _BARRIER_HEIGHT
            biases[1][-1] = _BARRIER_HEIGHT * (n_barriers - 1)
        self.weights = torch.nn.ParameterList(map(_tensor, weights))
        self.biases = torch.nn.ParameterList(map(_tensor, biases))

    def forward(self, Z: Tensor, rates: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return L, and its derivative along `rates`; without them, L twice."""
        hidden, along, squared = Z, rates, Z.square().sum(dim=1) + 1e-30
        *layers, (head, offset) = self._layers()
        for weight, bias in layers:
            hidden = torch.tanh(torch.addmm(bias, hidden, weight.T))
            along = None if along is None else (1 - hidden * hidden) * (along @ weight.T)
        L = squared.log() + hidden @ head[0] + offset
        if rates is None or along is None:
            return L, L
        return L, 2 * (Z * rates).sum(dim=1) / squared + along @ head[0]

    def layers(self) -> tuple[tuple[Array, Array], ...]:
        return tuple(
            (w.detach().double().numpy(), b.detach().double().numpy()) for w, b in self._layers()
        )

    def _layers(self) -> list[tuple[Tensor, Tensor]]:
        (weight, bias), *later = zip(self.weights, self.biases)
        return [
            (
                torch.cat([weight / self.unit, self.barriers[0]]),
                torch.cat([bias, self.barriers[1]]),
            ),
            *later,
        ]


def _barriers(closed_loop: ClosedLoop, quadratic: Lyapunov, survey: Survey) -> tuple[Array, Array]:
    """Return a barrier's weights and bias for each linear constraint that trajectories approach.

    Trajectories run just inside an active constraint, and the sublevel set must end in that gap.
    An earlier input gets two gentle barriers, since a short sample gives it almost no effect on V.
    """
    Z, previous = survey.Z, survey.previous
    g = closed_loop.at(closed_loop.model.set_point.state + Z @ quadratic.inverse[0].T).constraints
    basis, g = np.column_stack([Z, np.ones(len(Z))]), np.nan_to_num(g, posinf=0, neginf=0)
    planes, span = np.linalg.lstsq(basis, g, rcond=None)[0], np.ptp(g, axis=0) + 1e-300
    has_barrier = (np.abs(basis @ planes - g).max(axis=0) < 1e-6 * span) & (
        g.max(axis=0) > -0.05 * span
    )
    planes = (planes / (_BARRIER_WIDTH * span))[:, has_barrier]
    width = _PREVIOUS_WIDTH * previous.scale + 1e-300
    rows = quadratic.inverse[0][closed_loop.law.n_states :] / width[:, None]
    of_previous = np.concatenate([-previous.high / width, previous.low / width]) - _PREVIOUS_OFFSET
    return np.vstack([planes[:-1].T, rows, -rows]), np.append(
        planes[-1] + _BARRIER_OFFSET, of_previous
    )


class LyapunovTrainer:
    def __init__(
        self, closed_loop: ClosedLoop, quadratic: Lyapunov, survey: Survey, rng: np.random.Generator
    ) -> None:
        self.closed_loop, self.quadratic = closed_loop, quadratic
        self.survey, self.rng = survey, rng
        self.estimates, self._n_plant_states = estimates_for(closed_loop), closed_loop.law.n_states
        self.network = LyapunovNetwork(
            np.sqrt(
                np.maximum(*(np.mean(Z**2, axis=0) for Z in (survey.initial_states, survey.Z)))
            ),
            _barriers(closed_loop, quadratic, survey),
            rng,
        )
        self.hard_points = survey.initial_states[:1]

    @property
    def lyapunov(self) -> Lyapunov:
        return replace(self.quadratic, layers=self.network.layers())

    def fit(self) -> None:
        survey, criterion = self.survey, GradientAugmentedLoss(1.0, 0.3, absolute_from=0.2)
        points = points_at(self.closed_loop, self.quadratic, survey.Z)
        Z, rates = _tensor(survey.Z), _tensor(points.rates)
        time_scales = _tensor(self._time_scales(points))
        values = _tensor(survey.log_values)
        log_rates = _tensor(survey.log_rates) * time_scales
        optimizer = Soap(self.network.parameters(), _FIT_RATE)
        for step in range(_FIT_STEPS):
            rows = self.rng.integers(len(Z), size=_BATCH)
            fitted = self.estimates.training_change(
                self.network, Z[rows], rates[rows], time_scales[rows]
            )
            loss = criterion(fitted, (values[rows], log_rates[rows]))
            if not self._descend(optimizer, loss, _FIT_RATE * (1 - step / _FIT_STEPS)):
                break

    def shape(self, n_steps: int, counterexamples: list[Array]) -> None:
        if counterexamples:
            near = np.repeat(counterexamples, 20, axis=0)
            self.hard_points = np.vstack(
                [self.hard_points, near * (1 + 0.01 * self.rng.normal(size=near.shape))]
            )
        optimizer = Soap(self.network.parameters(), _SHAPING_RATE)
        initial_states = _tensor(self.survey.initial_states)
        for step in range(n_steps):
            if step % _STEPS_PER_DRAW == 0:
                pool, n_hard = self._draw()
            rows = np.append(
                self.rng.integers(n_hard, size=_BATCH // 2),
                self.rng.integers(len(pool[0]), size=_BATCH // 2),
            )
            inside = initial_states[self.rng.integers(len(initial_states), size=_BATCH // 2)]
            outside = (self.network(inside, None)[0] + _GAP).clamp(min=0)
            # The coverage term is bounded, so that points that cannot be covered do not dominate.
            loss = (
                self._hinge_losses(*(part[rows] for part in pool)).mean()
                + _COVERAGE_WEIGHT * (outside / (1 + outside)).mean()
            )
            if not self._descend(
                optimizer, loss, _SHAPING_RATE * min(1.0, 2 * (1 - step / n_steps))
            ):
                break

    def _hinge_losses(
        self, Z: Tensor, rates: Tensor, time_scales: Tensor, is_inadmissible: Tensor
    ) -> Tensor:
        """Return each point's loss: zero outside the set, or if admissible with L decreasing."""
        L, rate = self.estimates.training_change(self.network, Z, rates, time_scales)
        depth = (_GAP - L).clamp(min=0)
        return torch.where(
            is_inadmissible > 0,
            depth,
            torch.minimum((rate + _MIN_DECREASE).clamp(min=0), 3 * depth),
        )

    def _draw(self) -> tuple[list[Tensor], int]:
        """Return the arguments of `_hinge_losses` by decreasing loss, and how many are hard."""
        drawn = self.survey.draw(self.lyapunov, self.hard_points, _N_DRAWN, self.rng)
        Z = np.vstack([self.hard_points, drawn])
        Z = Z[np.linalg.norm(Z, axis=1) > self.quadratic.radius]
        points = points_at(self.closed_loop, self.quadratic, Z)
        if points.is_beyond.any():
            Z = Z[~points.is_beyond]
            points = points_at(self.closed_loop, self.quadratic, Z)
        parts = Z, points.rates, self._time_scales(points), points.is_inadmissible
        pool = [_tensor(part) for part in parts]
        with torch.no_grad():
            losses = self._hinge_losses(*pool).numpy()
        order = np.argsort(-np.nan_to_num(losses))
        n_hard = int(np.clip(2 * np.count_nonzero(losses), _N_KEPT // 10, _N_KEPT))
        self.hard_points = Z[order[:n_hard]]
        return [part[order] for part in pool], n_hard

    def _time_scales(self, points: Points) -> Array:
        """Return the time scale 1/(|ż|/|z| + the slowest decay rate) of each point."""
        speeds = plant_distances(points.rates, self.quadratic.whitening, self._n_plant_states)
        return 1 / (speeds / np.linalg.norm(points.Z, axis=1) + self.survey.slowest)

    def _descend(self, optimizer: Soap, loss: Tensor, rate: float) -> bool:
        """Take an optimiser step, and return whether there is time for another."""
        optimizer.param_groups[0]["lr"] = rate
        optimizer.zero_grad()
        penalty = _WEIGHT_DECAY * sum(weight.square().sum() for weight in self.network.weights)
        (loss + penalty).backward()
        if torch.isfinite(loss):
            optimizer.step()
        return seconds_left() > 0

    def train(self, n_steps: int, counterexamples: list[Array] | None) -> Lyapunov:
        """Train with the hinge losses. If `counterexamples` is None, fit the cost-to-go first."""
        with (
            torch.inference_mode(False),
            torch.enable_grad(),
            suitable_threads(self.network, _BATCH),
        ):
            if counterexamples is None:
                self.fit()
            self.shape(n_steps, counterexamples or [])
        return self.lyapunov


def _tensor(values: Array) -> Tensor:
    return torch.tensor(np.asarray(values, np.float32), device="cpu")
