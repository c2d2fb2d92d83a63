"""The ensemble filter's pass over time."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchssm._core import Batch, refuse, widen
from torchssm.filters._engine.timeline import Timeline
from torchssm.filters._ensemble.analysis import Analysis, rotated
from torchssm.filters._ensemble.localization import Neighbours
from torchssm.filters._ensemble.observation import Whitened, whiten
from torchssm.models import Moment

if TYPE_CHECKING:
    from torchssm.filters._ensemble.filter import EnsembleKalmanFilter

_BLOCK = 256  # local analyses at a time, which bounds their working memory

_DIVERGED = (
    "A member is not finite {where}. Check that the model gives its distributions valid "
    "parameters. If the dynamics overflow, try more members, localization or less inflation."
)
_BAD_NOISE = (
    "The emission needs a finite mean and a positive definite, finite noise variance, but lacks "
    "one {where}. Check its scales."
)
_TOO_SHARP = (
    "The observation noise is lost to rounding beside the ensemble's spread {where}. Give the "
    "emission more noise, or the initial state less."
)


class Sweep:
    """Moves and updates the members of one batch.

    A window (B, N, n, L) holds the members of the latest L steps, oldest first. Updating all of
    them with each observation makes the filter a smoother.
    """

    def __init__(self, engine: "EnsembleKalmanFilter", batch: Batch) -> None:
        self.engine, self.batch, self.timeline = engine, batch, Timeline(batch)
        self._tables: tuple[Neighbours, Neighbours] | None = None

    def steps(self, lag: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield each step's window of up to `lag` + 1 steps, and its log-evidence (B,)."""
        batch, valid = self.batch, self.batch.valid
        members, window = None if batch.state is None else batch.state.belief[0], None
        for t, (y, moment) in enumerate(self.timeline.between(0, batch.y.shape[1])):
            members = self._forecast(members, moment, valid[:, t])
            members = refuse(members, ~members.isfinite(), _explain(_DIVERGED, t))
            earlier: list[Tensor] = [] if window is None or not lag else [window[..., -lag:]]
            window = torch.cat([*earlier, members[..., None]], -1)
            emission = self.engine.model.emission_law(members, moment)
            is_local = self.engine.localization is not None
            seen = whiten(emission, y, is_local, _explain(_BAD_NOISE, t))
            updated, cost = self._update(window, seen, _explain(_TOO_SHARP, t))
            window = updated.to(window).where(~y.isnan().all(-1)[..., None, None], window)
            members = window[..., -1]
            yield window, -(cost + seen.cost)

    def _forecast(self, members: Tensor | None, moment: Moment, valid: Tensor) -> Tensor:
        model, y = self.engine.model, self.batch.y
        if members is None:
            law = model.initial_law(moment, (len(y), self.engine.num_members))
        else:
            law = model.dynamics_law(members, moment)
        if law.is_discrete:
            raise ValueError(
                f"EnsembleKalmanFilter needs real states, but {law.name} returns a "
                f"{type(law.distribution).__name__}. Use ParticleFilter."
            )
        if torch.is_grad_enabled() and not law.has_rsample and law.mean.requires_grad:
            raise ValueError(
                f"No gradient passes a draw from the {type(law.distribution).__name__} that "
                f"{law.name} returns. Use torch.no_grad(), or train with ParticleFilter."
            )
        drawn = law.draw().to(y.device)
        return drawn if members is None else drawn.where(valid[:, None, None], members)

    def _update(self, window: Tensor, seen: Whitened, failure: str) -> tuple[Tensor, Tensor]:
        """Return the window given the observation, and the innovation's cost (B,)."""
        engine, window = self.engine, widen(window)
        mean = window.mean(1, keepdim=True)
        analyse = self._globally if engine.localization is None else self._locally
        shift, anomalies, cost = analyse(window - mean, seen, failure)
        if engine.rotate:
            anomalies = rotated(anomalies.flatten(2)).reshape(window.shape)
        if engine.inflation != 1:
            anomalies = torch.cat([anomalies[..., :-1], engine.inflation * anomalies[..., -1:]], -1)
        return mean + shift + anomalies, cost

    def _globally(self, anomalies: Tensor, seen: Whitened, failure: str) -> tuple[Tensor, ...]:
        analysis = Analysis(seen.spread, seen.innovation, failure)
        moves = self._apply(analysis, anomalies.flatten(2)[:, None], self._noise(seen))
        return *(x[:, 0].unflatten(2, anomalies.shape[2:]) for x in moves), analysis.cost()[:, 0]

    def _locally(self, anomalies: Tensor, seen: Whitened, failure: str) -> tuple[Tensor, ...]:
        """Give each coordinate an analysis of its own, and score each value by its neighbours."""
        if self._tables is None:
            sizes = anomalies.shape[2], seen.spread.shape[3]
            self._tables = self.engine.localization._tables(*sizes, anomalies)  # type: ignore[union-attr]
        of_states, of_sensors = self._tables

        def near(table: Neighbours) -> Analysis:
            return Analysis(table.taper(seen.spread), table.taper(seen.innovation), failure)

        noise, moves = self._noise(seen), []
        blocks = anomalies.transpose(1, 2).split(_BLOCK, dim=1)
        for block, table in zip(blocks, of_states.split(_BLOCK), strict=True):
            # A tapered observation has unit noise too, once it is whitened.
            moves.append(
                self._apply(near(table), block, None if noise is None else table.pick(noise))
            )
        pairs = zip(*(of_sensors.before(k).split(_BLOCK) for k in (1, 0)), strict=True)
        cost = torch.cat([near(both).cost() - near(earlier).cost() for both, earlier in pairs], 1)
        return *(torch.cat(x, 1).transpose(1, 2) for x in zip(*moves, strict=True)), cost.sum(1)

    def _noise(self, seen: Whitened) -> Tensor | None:
        if self.engine.update != "perturbed":
            return None
        # As in `Law.draw`, float32 noise is faster and the same for either dtype.
        noise = torch.randn_like(seen.spread, dtype=torch.float32).to(seen.spread)
        return noise - noise.mean(2, keepdim=True)

    @staticmethod
    def _apply(analysis: Analysis, anomalies: Tensor, noise: Tensor | None) -> tuple[Tensor, ...]:
        if noise is None:
            return analysis.shift(anomalies), analysis.square_root(anomalies)
        return analysis.shift(anomalies), analysis.perturbed(anomalies, noise)


def _explain(problem: str, step: int) -> str:
    return problem.format(where=f"at sequence {{sequence}}, step {step}")
