"""A model's laws as a filter sees them that keeps its belief in the widest dtype."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Poisson

from torchssm._core import widen, widest_dtype
from torchssm.models import Moment
from torchssm.models.internal import Laws


def wide_laws(model: Laws, like: Tensor) -> Laws:
    """Return laws that take and give the widest dtype, and are evaluated in that of `like`."""
    return model if like.dtype == widest_dtype(like.device) else _WideLaws(model, like)


class _WideLaws:
    def __init__(self, model: Laws, like: Tensor) -> None:
        self._model, self._narrow, self._wide = model, like.dtype, widest_dtype(like.device)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def initial_law(self, moment: Moment, shape: tuple[int, ...]) -> Any:
        return self._widened(self._model.initial_law(moment, shape))

    def dynamics_law(self, x: Tensor, moment: Moment) -> Any:
        return self._widened(self._model.dynamics_law(x.to(self._narrow), moment))

    def emission_law(self, x: Tensor, moment: Moment) -> Any:
        return self._widened(self._model.emission_law(x.to(self._narrow), moment))

    def _widened(self, law: Any) -> "_WideLaw":
        return _WideLaw(law, self._wide)


class _WideLaw:
    """A `Law` whose moments and densities come in `dtype`. It scores data in the model's own."""

    def __init__(self, law: Any, dtype: torch.dtype) -> None:
        self._law, self.dtype = law, dtype

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._law, name)
        return widen(value) if isinstance(value, Tensor) else value

    def moments(self) -> tuple[Tensor, Tensor]:
        mean, cov = self._law.moments()
        return widen(mean), widen(cov)

    def log_prob_observed(self, y: Tensor) -> Tensor:
        if isinstance(getattr(self._law, "base", None), Poisson):
            y = widen(y)  # Its terms grow with the count, and cancel.
        return widen(self._law.log_prob_observed(y))
