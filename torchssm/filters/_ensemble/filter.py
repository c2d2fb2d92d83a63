"""The ensemble Kalman filter and its verbs."""

from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from torchssm._core import Batch, Noise, check_above, check_choice, check_count, check_memory
from torchssm.filters._engine.base import StateSpaceEngine
from torchssm.filters._engine.laws import check_carried
from torchssm.filters._engine.timeline import Frame, Timeline
from torchssm.filters._ensemble.localization import Localization
from torchssm.filters._ensemble.step import EnsembleStep, Window
from torchssm.models import StateSpaceModel
from torchssm.models.internal import Belief, Laws, stepping, total_evidence

_UPDATES = ("square_root", "perturbed")


class EnsembleEstimate(NamedTuple):
    """Each step's members and their moments. Every field is linear in the size of the state.

    Attributes:
        mean: (*batch, T, n).
        variance: (*batch, T, n).
        log_likelihood: (*batch,).
        members: (*batch, T, N, n).
    """

    mean: Tensor
    variance: Tensor
    log_likelihood: Tensor
    members: Tensor

    @property
    def cov(self) -> Tensor:
        """(*batch, T, n, n): the members' covariance, which is formed only when it is read."""
        anomalies = self.members - self.mean[..., None, :]
        return anomalies.mT @ anomalies / (anomalies.shape[-2] - 1)


class EnsembleBelief(NamedTuple):
    members: Tensor  # (B, N, n)
    steps: Tensor | None = None


class EnsembleKalmanFilter(StateSpaceEngine):
    """A Kalman filter that carries samples in place of a covariance, for large states.

    It only draws from the dynamics, which may be `Deterministic`, and reads the emission's mean
    and variance. Calling it gives a Gaussian approximation of each sequence's log-likelihood.
    `filter`, `smooth` and `decode` return an `EnsembleEstimate`.

    Args:
        update: "square_root" transforms the members to have the Kalman update's moments;
            "perturbed" shows each of them the observation with noise of its own.
        inflation: multiplies the members' distances from their mean after each update.
        rotate: mix the members at random after each update, keeping their mean and covariance.
        localization: lets an observation correct only the coordinates near it.
        lag: the number of later steps that `smooth`, `decode` and `impute` read.
    """

    is_stochastic, is_compilable = True, False
    belief_type = EnsembleBelief

    def __init__(
        self,
        model: StateSpaceModel,
        num_members: int = 100,
        *,
        update: str = "square_root",
        inflation: float = 1.0,
        rotate: bool = False,
        localization: Localization | None = None,
        lag: int = 20,
    ) -> None:
        super().__init__(model)
        if check_above("inflation", inflation) < 1:
            raise ValueError(
                f"inflation must be a finite factor of at least 1, such as 1.05; got {inflation!r}."
            )
        if localization is not None and not isinstance(localization, Localization):
            raise TypeError(
                "localization must be a filters.Localization(positions, radius) or None, "
                f"got {localization!r}."
            )
        self.num_members = check_count("num_members", num_members, least=2)
        self.update = check_choice("update", update, _UPDATES)
        self.inflation, self.rotate, self.localization = float(inflation), rotate, localization
        self.lag = check_count("lag", lag, least=0)

    def extra_repr(self) -> str:
        return f"num_members={self.num_members}, update={self.update!r}, inflation={self.inflation}"

    def step_belief(self, model: Laws, belief: Any, frame: Frame, noise: Noise) -> tuple[Any, Any]:
        return self._step(0)(model, belief, frame, noise)

    def log_likelihood_batch(self, batch: Batch) -> Tensor:
        self._check_memory(batch, 0)
        outcomes = self._scan(self._job("likelihood", batch, hold=None))[1]
        return total_evidence(outcomes.log_likelihood).to(batch.y.dtype)

    def filter_batch(self, batch: Batch) -> tuple[EnsembleEstimate, Belief]:
        members, total = self._run(batch, 0)
        belief = self._counted(EnsembleBelief(batch.last(members)), batch)
        return _estimate(members, total, batch.valid), belief

    def smooth_batch(self, batch: Batch) -> EnsembleEstimate:
        return _estimate(*self._run(batch, self.lag), batch.valid)

    def decode_batch(self, batch: Batch) -> EnsembleEstimate:
        return self.smooth_batch(batch)

    def _expected_observations(self, batch: Batch) -> Tensor:
        members = self._run(batch, self.lag)[0].unbind(1)
        steps = zip(members, Timeline(batch).frames(), strict=True)
        with stepping(self):
            guesses = [
                self.model.emission_law(x, at.moment).expected(at.y).mean(1) for x, at in steps
            ]
        return torch.stack(guesses, 1)

    def sample_posterior_batch(self, batch: Batch, num_samples: int) -> NoReturn:
        raise NotImplementedError(
            "EnsembleKalmanFilter cannot answer `sample_posterior`; ParticleFilter can. "
            "`smooth(y).members` holds one approximate path for each member."
        )

    def check_belief(self, belief: Any, state_dim: int) -> None:
        check_carried("num_members", belief.members.shape[1], self.num_members)
        check_carried("state_dim", belief.members.shape[2], state_dim)

    def draw_states(self, belief: Any, count: int) -> Tensor:
        members = belief.members
        picks = torch.randint(members.shape[1], (len(members), count, 1), device=members.device)
        return members.take_along_dim(picks, dim=1)

    def _resumed(self, belief: EnsembleBelief) -> Window:
        return Window(belief.members[..., None])

    def _check_memory(self, batch: Batch, kept: int) -> None:
        """Count one step's analysis in float64, and the members of the steps that are `kept`."""
        each = len(batch.y) * (16 * (batch.y.shape[2] + 1) + 2 * kept * batch.y.itemsize)
        check_memory("Filtering", each * self.num_members, batch.y, num_members=self.num_members)

    def _step(self, lag: int) -> EnsembleStep:
        options = self.update == "perturbed", self.inflation, self.rotate, self.localization
        return EnsembleStep(self.num_members, *options, lag)

    def _run(self, batch: Batch, lag: int) -> tuple[Tensor, Tensor]:
        """Return members (B, T, N, n) that have seen `lag` later steps, and the log-likelihood."""

        def oldest(window: Window, outcome: Any) -> tuple[Tensor, Tensor]:
            # A view would keep the whole window.
            return window.members[..., 0].clone(), outcome.log_likelihood

        self._check_memory(batch, batch.y.shape[1])
        step = self._step(lag) if lag else self.step_belief
        last, rows = self._sweep(self._job("filter", batch, step=step, summarize=oldest, hold=None))
        members, evidence = zip(*rows, strict=True)
        # A window that starts from a state holds that state's step too, until it is full.
        rest = last.members.unbind(3)[-len(rows) :]
        done = members[lag : lag + len(rows) - len(rest)]
        total = total_evidence(torch.stack(evidence, 1)).to(batch.y.dtype)
        return torch.stack([*done, *rest], 1), total


def _estimate(members: Tensor, log_likelihood: Tensor, valid: Tensor) -> EnsembleEstimate:
    members = members.where(valid[..., None, None], 0.0)
    return EnsembleEstimate(members.mean(2), members.var(2), log_likelihood, members)
