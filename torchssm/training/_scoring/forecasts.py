"""Scoring forecasts of the held-out steps, from an origin that rolls forward."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchssm._core import check_count
from torchssm.models import SequenceModel
from torchssm.training._data.datamodule import SequenceDataModule
from torchssm.training._data.splits import model_arguments, scored_lengths
from torchssm.training._data.subset import Arguments
from torchssm.training._scoring.metrics import ForecastMetrics
from torchssm.training._scoring.scores import SCORING_SEED


class Forecasts(NamedTuple):
    """One forecaster's record over the held-out parts."""

    metrics: dict[str, float]
    band: Tensor  # (3, T, D): mean, low and high in the first sequence; NaN in its training part


@dataclass
class ForecastScoring:
    """The `forecast` config: each held-out part is forecast in stretches of `horizon` steps."""

    horizon: int
    coverage: float = 0.95
    period: int = 1  # of the seasonal-naive baseline

    def __post_init__(self) -> None:
        check_count("forecast.horizon", self.horizon), check_count("forecast.period", self.period)

    @torch.no_grad()
    def __call__(self, model: SequenceModel | None, data: SequenceDataModule) -> Forecasts:
        """Score a model, or with None the seasonal-naive baseline."""
        metrics: dict[str, float] = {}
        band = data.table.y.new_full((3, *data.table.y.shape[1:]), torch.nan)
        for name, part in _held_out(data).items():
            scores, stretches = ForecastMetrics(self.coverage), _stretches(part, self.horizon)
            scores.set_dtype(band.dtype)
            forecasts = (
                _seasonal_naive(part, stretches, self.period, data.parts["train"]["y"])
                if model is None
                else _rolling(model, part, stretches)
            )
            for steps, forecast in zip(stretches, forecasts, strict=True):
                scores.update(forecast, _at(part, steps)["y"])
                summary = torch.cat([forecast.mean[None], forecast.quantile(scores.interval)])
                within = steps[0] < part["lengths"][0]
                band[:, steps[0, within]] = summary[:, 0, within].to(band)
            values = scores.compute()
            metrics |= {f"{name}/{key}": values[key].item() for key in ("rmse", "crps", "coverage")}
        return Forecasts(metrics, band)


class _NormalForecast(NamedTuple):
    mean: Tensor
    variance: Tensor

    def quantile(self, levels: Sequence[float]) -> Tensor:
        scores = torch.special.ndtri(self.mean.new_tensor(levels)).view(-1, 1, 1, 1)
        return self.mean + scores * self.variance.sqrt()


def _held_out(data: SequenceDataModule) -> dict[str, Arguments]:
    parts = {name: dict(part) for name, part in data.parts.items() if name != "train"}
    if not parts or not all("context" in part for part in parts.values()):
        raise ValueError(
            "Forecasts are scored on the held-out ends of sequences. Use data.split=time with a "
            "val_fraction or test_fraction and no separate test file, or forecast.horizon=null."
        )
    return parts


def _stretches(part: Arguments, horizon: int) -> tuple[Tensor, ...]:
    """Return the steps (B, H) of each forecast in turn. The last may be shorter."""
    offsets = torch.arange(int(scored_lengths(part).max()))
    return (part["context"][:, None] + offsets).split(horizon, dim=1)


def _at(part: Arguments, steps: Tensor) -> dict[str, Any]:
    """Return the data at steps (B, H). Past a sequence's end, nothing is seen and time stands."""
    last = part["lengths"][:, None] - 1
    index = torch.arange(len(steps))[:, None], steps.minimum(last)
    data = {name: part[name][index] for name in ("y", "inputs", "times") if name in part}
    return data | {"y": data["y"].where((steps <= last)[..., None], torch.nan)}


def _rolling(model: SequenceModel, part: Arguments, stretches: Sequence[Tensor]) -> Iterator[Any]:
    """Yield each stretch's forecast. Carrying the state keeps the cost linear in the steps."""
    seen, state = model_arguments(part, labelled=False) | {"lengths": part["context"]}, None
    for index, steps in enumerate(stretches):
        ahead = _at(part, steps)
        given: dict[str, Any] = seen | {"state": state, "seed": SCORING_SEED + index}
        future = {f"future_{name}": value for name, value in ahead.items() if name != "y"}
        yield model.forecast(horizon=steps.shape[1], **given, **future)
        seen, state = ahead, model.advance(**given)[1]


def _seasonal_naive(
    part: Arguments, stretches: Sequence[Tensor], period: int, train: Tensor
) -> Iterator[_NormalForecast]:
    """Repeat each season's latest value, with the variance of a random walk over the periods."""
    y = part["y"]
    variance = (train[:, period:] - train[:, :-period]).square().nanmean((0, 1))
    latest = _latest_in_season(y, period)
    for steps in stretches:
        before = steps[:, :1] - period + torch.arange(steps.shape[1]) % period
        source = latest.take_along_dim(before.clamp(0, y.shape[1] - 1)[..., None], dim=1)
        unknown = (source < 0) | (before < 0)[..., None] | variance.isnan()
        if (unknown & ~_at(part, steps)["y"].isnan()).any():
            raise ValueError(
                f"With forecast.period={period}, the seasonal-naive baseline has too few earlier "
                "values of some season. Shorten the period, or hold out less."
            )
        mean = y.take_along_dim(source.clamp(min=0), dim=1)
        yield _NormalForecast(mean, variance * (steps[..., None] - source) / period)


def _latest_in_season(y: Tensor, period: int) -> Tensor:
    """(B, T, D): the latest observed step among t, t - period, ..., or -1."""
    num_steps = y.shape[1]
    period = min(period, num_steps)
    steps = torch.arange(num_steps)[:, None].where(~y.isnan(), -1)
    seasons = pad(steps, (0, 0, 0, -num_steps % period), value=-1).unflatten(1, (-1, period))
    return seasons.cummax(1).values.flatten(1, 2)[:, :num_steps]
