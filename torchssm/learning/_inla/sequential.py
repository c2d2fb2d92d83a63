"""Sequential INLA: the posterior of a few static parameters, updated at each observation."""

import copy
from typing import Any, Final, Self, cast

import torch
from torch import Generator, Tensor

from torchssm._core import (
    Batch,
    State,
    check_count,
    check_coverage,
    check_memory,
    tree_map,
    widen,
    widest_dtype,
)
from torchssm.learning._inla.filters import (
    Filters,
    KalmanFilters,
    States,
    before,
    filters_for,
    single_steps,
    without_failures,
)
from torchssm.learning._inla.forecast import Averaged
from torchssm.learning._inla.grid import Exact, Grid, check_size
from torchssm.learning._inla.report import INLAReport, report_on
from torchssm.learning._inla.start import find_peak
from torchssm.learning._priors.coordinates import Coordinates
from torchssm.models import Forecast, SequenceModel
from torchssm.models.internal import Data, verb_scope

_KINDS: Final = ("free", "covariance")
_NEGLIGIBLE = 1e-4  # the posterior mass whose filters may fail in one step
_FIELDS = ("y", "inputs", "times")


class SequentialINLA:
    """Follows the posterior of a model's free parameters along one stream, on a moving grid.

    Each point of the grid carries a filter, and its weight is multiplied at every step by that
    filter's predictive density. Time and memory for a step do not grow with the stream.

    Args:
        model: A linear model, or a Gaussian filter around a `StateSpaceModel`. Every free
            parameter needs a prior. It is left unchanged.
        warmup: The observations whose mode and Hessian give the first grid.
        replay: The observations that are kept, so that new points can be filtered exactly. After
            that many, new points are interpolated and no data is kept.
        max_points: The cap on the grid's size.
    """

    def __init__(
        self, model: SequenceModel, *, warmup: int = 20, replay: int = 200, max_points: int = 4000
    ) -> None:
        self._kind = filters_for(model)
        self.warmup = check_count("warmup", warmup)
        self.replay = check_count("replay", replay, least=0)
        self.max_points = check_count("max_points", max_points)
        if self._kind is KalmanFilters:
            model = copy.deepcopy(model).to(widest_dtype(model.reference_tensor().device))
        self._model, self._coordinates = model, Coordinates(model)
        check_size(self._coordinates.size, self.max_points)
        self._signature = self._sign()
        self.num_steps = 0
        self._time: Tensor | None = None
        self._kept: dict[str, Tensor] = {}
        self._grid: Grid | None = None
        self._filters: Filters | None = None

    def __repr__(self) -> str:
        size = 0 if self._grid is None else len(self._grid)
        return f"SequentialINLA(num_steps={self.num_steps}, num_points={size})"

    @torch.no_grad()
    def update(self, y: Data, inputs: Data | None = None, times: Data | None = None) -> Self:
        """Take in the next observations (T, D), with their inputs (T, U) and times (T,)."""
        for step in single_steps(self._prepare(y, inputs, times)):
            self._step(step)
        return self

    @torch.no_grad()
    def track(
        self,
        y: Data,
        inputs: Data | None = None,
        times: Data | None = None,
        *,
        every: int = 1,
        coverage: float = 0.95,
    ) -> INLAReport:
        """Like `update`, and return the reports at each multiple of `every` and at the end.

        Steps before the end of the warm-up have none.
        """
        batch, every, reports = self._prepare(y, inputs, times), check_count("every", every), []
        check_coverage(coverage)
        end = self.num_steps + batch.y.shape[1]
        if end < self.warmup:
            raise ValueError(
                f"The first report needs warmup={self.warmup} observations, and y brings them to "
                f"{end}. Pass them to `update`, or lower warmup."
            )
        for step in single_steps(batch):
            self._step(step)
            if self._grid is not None and (self.num_steps % every == 0 or self.num_steps == end):
                reports.append(self.report(coverage))
        return tree_map(lambda *rows: torch.stack(rows), *reports)

    @torch.no_grad()
    def report(self, coverage: float = 0.95) -> INLAReport:
        """Summarise the posterior now, with central intervals that hold `coverage` of it."""
        grid = self._started("A report")
        angles = getattr(self._model, "state_angles", ())
        return report_on(grid, self._values, self.num_steps, check_coverage(coverage), angles)

    @torch.no_grad()
    def forecast(
        self,
        horizon: int,
        *,
        future_inputs: Data | None = None,
        future_times: Data | None = None,
        num_samples: int = 1000,
        generator: Generator | None = None,
        seed: int | None = None,
    ) -> Forecast:
        """Predict the next observations (horizon, D), averaged over the parameters."""
        grid, model = self._started("A forecast"), self._model
        self._check_times("future_times", future_times)
        past = before(self.num_steps, self._time, model.reference_tensor().new_empty(0))
        filters, states = self._at(grid.points), self._states(grid)
        past = filters.checkable(states, cast(State, past))
        future = model.prepare_unobserved(
            (), check_count("horizon", horizon), future_inputs, future_times, past, "future_"
        )
        averaged = Averaged(filters, states, grid.weights)
        with verb_scope(future.replace(state=None), generator, seed):
            return Forecast(averaged, future, check_count("num_samples", num_samples))

    def state_dict(self) -> dict[str, Any]:
        """Return all that is needed to resume, which `torch.load(weights_only=True)` can read."""
        state = {
            "signature": self._signature,
            "options": [self.warmup, self.replay, self.max_points],
            "num_steps": self.num_steps,
            "time": self._time,
            "kept": self._kept,
            "grid": None if self._grid is None else self._grid.state_dict(),
        }
        return copy.deepcopy(state)

    def load_state_dict(self, state: dict[str, Any]) -> Self:
        """Resume from a `state_dict` of the same model, with the options that it was made with."""
        if not isinstance(state, dict) or state.keys() != self.state_dict().keys():
            raise ValueError("state must be what SequentialINLA.state_dict returned.")
        device = self._signature.device
        state = tree_map(lambda x: x.to(device, copy=True) if torch.is_tensor(x) else x, state)
        if not _agree(state["signature"], self._signature):
            raise ValueError(
                "state comes from another model. Build this one with the same parameters, priors, "
                "frozen values and units, or load it with torchssm.load."
            )
        grid = state["grid"]
        self._grid = None if grid is None else Grid.from_state_dict(grid, self._log_prior)
        self.warmup, self.replay, self.max_points = state["options"]
        self.num_steps, self._time, self._kept = state["num_steps"], state["time"], state["kept"]
        self._filters = None
        return self

    def _prepare(self, y: Data, inputs: Data | None, times: Data | None) -> Batch:
        self._check_model()
        self._check_times("times", times)
        past = before(self.num_steps, self._time, self._model.reference_tensor().new_empty(0))
        batch = self._model.prepare_batch(y, None, inputs, times)
        if len(batch.y) != 1:
            raise ValueError(
                f"y must be one stream of shape (T, D), got batch axes {batch.shape}. Use one "
                "SequentialINLA for each stream, or `metropolis` to pool them."
            )
        if batch.times is not None and self._time is not None and batch.times[0, 0] < self._time:
            raise ValueError(
                f"times must not go back: the stream is at {self._time.item()}, and these start "
                f"at {batch.times[0, 0].item()}."
            )
        if self._kept and ("inputs" in self._kept) != (batch.inputs is not None):
            raise ValueError("Pass inputs if and only if the earlier observations had them.")
        return batch.replace(state=past)

    def _step(self, step: Batch) -> None:
        """Take in one observation, or raise and change nothing."""
        count, kept = self.num_steps + 1, {}
        if self._grid is None or count <= self.replay:
            new = {name: x for name in _FIELDS if (x := getattr(step, name)) is not None}
            kept = {k: torch.cat([self._kept.get(k, x[:, :0]), x], 1) for k, x in new.items()}

        def exact(points: Tensor) -> tuple[Tensor, States]:
            lengths = torch.full_like(step.lengths, count)
            return self._replay(points, Batch(kept["y"], lengths, ()).replace(**kept))

        if self._grid is not None:
            gain, states = self._advance(self._grid, step)
            if self._grid.update(gain, states, exact if kept else None):
                self._filters = None
        elif count >= self.warmup:
            self._grid = self._first_grid(exact)
        self.num_steps, self._kept = count, kept
        self._time = None if step.times is None else step.times[:, 0].clone()

    def _first_grid(self, exact: Exact) -> Grid:
        start = widen(self._coordinates.start)
        mode, cov = find_peak(lambda points: exact(points)[0] + self._log_prior(points), start)
        size = exact(mode[None])[1][0].shape[1]

        def checked(points: Tensor) -> tuple[Tensor, States]:
            num_bytes = 2 * len(points) * size**2 * points.itemsize  # covariances before and after
            check_memory("A grid", num_bytes, points, max_points=self.max_points, state_dim=size)
            return exact(points)

        return Grid.start(mode, cov, checked, self._log_prior, _KINDS, max_points=self.max_points)

    def _advance(self, grid: Grid, step: Batch) -> tuple[Tensor, States]:
        filters = self._filters = self._filters or self._at(grid.points)
        raw, states = filters.step(self._states(grid), step)
        gain, states = without_failures(raw, states)
        if gain is not raw:
            failed = gain.isneginf() & ~raw.isneginf()
            if grid.weights[failed].sum() > _NEGLIGIBLE or gain.isneginf().all():
                raise ValueError(filters.fault.format(where=f"step {self.num_steps}"))
        return widen(gain), tuple(map(widen, states))

    def _replay(self, points: Tensor, batch: Batch) -> tuple[Tensor, States]:
        total, states = self._at(points).start(batch, self.warmup)
        return total, tuple(map(widen, states))

    def _at(self, points: Tensor) -> Filters:
        return self._kind(self._coordinates, points)

    def _states(self, grid: Grid) -> States:
        return tuple(x.to(self._coordinates.start.dtype) for x in grid.states)

    def _log_prior(self, points: Tensor) -> Tensor:
        return widen(self._coordinates.log_prior(points))

    def _values(self, points: Tensor) -> dict[str, Tensor]:
        """Name values as the user's priors do, without the engine's path in front."""
        prefix = "" if self._kind is KalmanFilters else "model."
        return {k.removeprefix(prefix): v for k, v in self._coordinates.values(points).items()}

    @torch.no_grad()
    def _sign(self) -> Tensor:
        """Return numbers that change with the model's priors, frozen values and units."""
        start = self._coordinates.start
        probe = torch.linspace(0.1, 0.4, len(start)).to(start)
        plain = (p for name, p in self._model.named_parameters() if not name.endswith(".raw"))
        with self._coordinates.at(probe):
            values = [*plain, *dict(self._model.named_values()).values()]
        values.append(self._coordinates.log_prior(probe))
        return widen(torch.cat([value.flatten() for value in values]))

    def _check_model(self) -> None:
        if self._kind is not KalmanFilters and not _agree(self._sign(), self._signature):
            raise ValueError(
                "The model's frozen values or units have changed since this SequentialINLA was "
                "made. Restore them, and fit a separate model."
            )

    def _check_times(self, name: str, times: Data | None) -> None:
        if self.num_steps and (times is None) != (self._time is None):
            raise ValueError(f"Pass {name} if and only if the earlier observations had times.")

    def _started(self, action: str) -> Grid:
        self._check_model()
        if self._grid is None:
            raise ValueError(
                f"{action} needs the first warmup={self.warmup} observations, and there have "
                f"been {self.num_steps}. Pass more to `update`, or lower warmup."
            )
        return self._grid


def _agree(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and torch.allclose(first, second, rtol=1e-5, atol=0)
