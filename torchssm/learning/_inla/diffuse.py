"""The first steps under a diffuse start: the model's own pass, with the points as its sequences."""

from typing import cast

import torch
from torch import Tensor

from torchssm import functional as F
from torchssm._core import Batch, apply
from torchssm.learning._inla.linear import CORE_AXES, dense_system
from torchssm.learning._priors.coordinates import Coordinates
from torchssm.models import KalmanModel
from torchssm.models.internal import (
    DiffusePass,
    kalman_options,
    opened,
    product,
    state_reach,
    trimmed,
)

_MOST_ENTRIES = 2**21  # of the covariances of one pass, over its points and steps


class DiffuseStart:
    """Filters a batch of one sequence at points (G, P)."""

    def __init__(self, coordinates: Coordinates, points: Tensor, batch: Batch) -> None:
        self._coordinates, self._points, self._batch = coordinates, points, batch
        self._model = cast(KalmanModel, coordinates.model)
        self._mask = cast(Tensor, self._model.diffuse_mask(batch))
        with coordinates.at(points.median(0).values):  # Only its order of magnitude matters.
            system, self._directions = opened(dense_system(self._model, batch), self._mask)
            self._reach = state_reach(system)

    def run(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return log-likelihoods (G,), NaN where they fail, and the last means and covariances."""
        num_steps = self._batch.y.shape[1]
        size = max(1, _MOST_ENTRIES // (num_steps * self._model.state_dim**2))
        total, mean, cov, is_flat = _joined([self._attempt(x) for x in self._points.split(size)])
        if 2 * is_flat.sum() >= len(is_flat):  # A few points are merely too extreme to tell.
            raise ValueError(
                f"The first {num_steps} observations leave some of the diffuse start "
                "unidentified. Raise warmup, remove redundant states, subtract their means from "
                "inputs that lie far from 0, or use a known start."
            )
        return total.masked_fill(is_flat, torch.nan), mean, cov

    def _attempt(self, points: Tensor) -> tuple[Tensor, ...]:
        try:
            return self._filter(points)
        except (ValueError, torch.linalg.LinAlgError):
            if len(points) > 1:  # One point that overflows spoils a whole pass.
                return _joined([self._attempt(half) for half in points.chunk(2)])
            cov = points.new_full((1, len(self._mask), len(self._mask)), torch.nan)
            return cov[:, 0, 0], cov[:, 0], cov, self._mask.new_zeros(1)

    def _filter(self, points: Tensor) -> tuple[Tensor, ...]:
        """Also say at which points some of the last state is still flat."""
        system = F.LinearGaussian(*self._coordinates.map(self._operands, points))
        y, lengths = self._batch.y, self._batch.lengths
        batch = Batch(y.expand(len(points), -1, -1), lengths.repeat(len(points)), (len(points),))
        options = kalman_options(self._model)
        done = DiffusePass(batch, system, self._directions, self._reach, options)
        effect = done.effect[:, -1:] - done.gain[:, -1:] @ done.design[:, -1:]
        spread = (effect @ done.final.factor)[:, 0]
        return (
            done.log_likelihood(),
            done.proper.mean[:, -1] + apply(effect, done.final.mean)[:, 0],
            done.proper.cov[:, -1] + spread @ spread.mT,
            product(effect, done.final.unseen).flatten(1).any(1),
        )

    def _operands(self) -> list[Tensor]:
        """Return one point's system: no batch axis, and a time axis on all but the start."""
        system = trimmed(opened(dense_system(self._model, self._batch), self._mask)[0])
        tensors = cast(tuple[Tensor, ...], system)
        fields = [x.reshape(-1, *x.shape[-n:]) for x, n in zip(tensors, CORE_AXES, strict=True)]
        return [fields[0][0], fields[1][0], *fields[2:]]


def _joined(parts: list[tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
    return tuple(map(torch.cat, zip(*parts, strict=True)))
