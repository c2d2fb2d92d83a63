"""The ensemble filter's step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchssm._core import Noise, keep, refuse, widen
from torchssm.filters._engine.timeline import Frame
from torchssm.filters._ensemble.analysis import Analysis, rotated
from torchssm.filters._ensemble.localization import Neighbours
from torchssm.filters._ensemble.observation import Whitened, whiten
from torchssm.models.internal import Laws

_BLOCK = 256  # local analyses at a time, which bounds their working memory

_DIVERGED = (
    "A member is not finite {}. Check that the model gives its distributions valid "
    "parameters. If the dynamics overflow, try more members, localization or less inflation."
)
_BAD_NOISE = (
    "The emission needs a finite mean and a positive definite, finite noise variance, but lacks "
    "one {}. Check its scales."
)
_TOO_SHARP = (
    "The observation noise is lost to rounding beside the ensemble's spread {}. Give the "
    "emission more noise, or the initial state less."
)


class Window(NamedTuple):
    """Updating the members of earlier steps with each observation makes the filter a smoother."""

    members: Tensor  # (B, N, n, L): those of the latest L steps, oldest first


class Outcome(NamedTuple):
    log_likelihood: Tensor  # (B,)


@dataclass(frozen=True)
class EnsembleStep:
    """Moves and updates the members. Sequences that have ended keep theirs."""

    num_members: int
    is_perturbed: bool
    inflation: float
    rotate: bool
    localization: Callable[[int, int, Tensor], tuple[Neighbours, Neighbours]] | None
    lag: int  # a window holds up to `lag` + 1 steps

    def __call__(
        self, model: Laws, belief: Window | None, frame: Frame, noise: Noise
    ) -> tuple[Window, Outcome]:
        where = f"at sequence {{sequence}}, step {frame.position}"
        members = self._forecast(model, belief, frame, noise)
        members = refuse(members, ~members.isfinite(), _DIVERGED.format(where))
        earlier = [] if belief is None or not self.lag else [belief.members[..., -self.lag :]]
        window = torch.cat([*earlier, members[..., None]], -1)
        emission = model.emission_law(members, frame.moment)
        seen = whiten(emission, frame.y, self.localization is not None, _BAD_NOISE.format(where))
        updated, cost = self._update(widen(window), seen, noise, _TOO_SHARP.format(where))
        window = keep(~frame.y.isnan().all(-1), updated.to(window), window)
        return Window(window), Outcome(-(cost + seen.cost))

    def _forecast(self, model: Laws, belief: Window | None, frame: Frame, noise: Noise) -> Tensor:
        if belief is None:
            law = model.initial_law(frame.moment, (len(frame.y), self.num_members))
        else:
            law = model.dynamics_law(belief.members[..., -1], frame.moment)
        if law.is_discrete:
            raise ValueError(
                f"EnsembleKalmanFilter needs real states, but {law.name} returns a "
                f"{type(law.distribution).__name__}. Use ParticleFilter."
            )
        if law.is_circular:
            raise ValueError(
                "EnsembleKalmanFilter averages its members as plain numbers, which is wrong for "
                f"angles, but {law.name} returns a VonMises. Use ParticleFilter."
            )
        if torch.is_grad_enabled() and not law.has_rsample and law.mean.requires_grad:
            raise ValueError(
                f"No gradient passes a draw from the {type(law.distribution).__name__} that "
                f"{law.name} returns. Use torch.no_grad(), or train with ParticleFilter."
            )
        drawn = law.draw_from(noise).to(frame.y.device)
        if belief is None or frame.active is None:
            return drawn
        return keep(frame.active, drawn, belief.members[..., -1])

    def _update(
        self, window: Tensor, seen: Whitened, noise: Noise, failure: str
    ) -> tuple[Tensor, Tensor]:
        """Return the window given the observation, and the innovation's cost (B,)."""
        mean, errors = window.mean(1, keepdim=True), self._errors(seen.spread, noise)
        if self.localization is None:
            shift, anomalies, cost = _globally(window - mean, seen, errors, failure)
        else:
            tables = self.localization(window.shape[2], seen.spread.shape[3], window)
            shift, anomalies, cost = _locally(window - mean, seen, errors, failure, *tables)
        if self.rotate:
            anomalies = rotated(anomalies.flatten(2), noise).reshape(window.shape)
        if self.inflation != 1:
            anomalies = torch.cat([anomalies[..., :-1], self.inflation * anomalies[..., -1:]], -1)
        return mean + shift + anomalies, cost

    def _errors(self, like: Tensor, noise: Noise) -> Tensor | None:
        """Return the noise with which each member sees the observation, if it is to."""
        if not self.is_perturbed:
            return None
        # As in `Law.draw`, float32 noise is faster and the same for either dtype.
        errors = noise.normal(like.shape, torch.float32, like.device).to(like)
        return errors - errors.mean(2, keepdim=True)


def _globally(
    anomalies: Tensor, seen: Whitened, errors: Tensor | None, failure: str
) -> tuple[Tensor, ...]:
    analysis = Analysis(seen.spread, seen.innovation, failure)
    moves = _moves(analysis, anomalies.flatten(2)[:, None], errors)
    return *(x[:, 0].unflatten(2, anomalies.shape[2:]) for x in moves), analysis.cost()[:, 0]


def _locally(
    anomalies: Tensor,
    seen: Whitened,
    errors: Tensor | None,
    failure: str,
    of_states: Neighbours,
    of_sensors: Neighbours,
) -> tuple[Tensor, ...]:
    """Give each coordinate an analysis of its own, and score each value by its neighbours."""

    def near(table: Neighbours) -> Analysis:
        return Analysis(table.taper(seen.spread), table.taper(seen.innovation), failure)

    blocks = anomalies.transpose(1, 2).split(_BLOCK, dim=1)
    moves = [  # A tapered observation has unit noise too, once it is whitened.
        _moves(near(table), block, None if errors is None else table.pick(errors))
        for block, table in zip(blocks, of_states.split(_BLOCK), strict=True)
    ]
    pairs = zip(*(of_sensors.before(k).split(_BLOCK) for k in (1, 0)), strict=True)
    cost = torch.cat([near(both).cost() - near(earlier).cost() for both, earlier in pairs], 1)
    return *(torch.cat(x, 1).transpose(1, 2) for x in zip(*moves, strict=True)), cost.sum(1)


def _moves(analysis: Analysis, anomalies: Tensor, errors: Tensor | None) -> tuple[Tensor, Tensor]:
    if errors is None:
        return analysis.shift(anomalies), analysis.square_root(anomalies)
    return analysis.shift(anomalies), analysis.perturbed(anomalies, errors)
