"""A model's free parameters as one unconstrained vector."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.func import vmap

from torchssm._core import Override, overriding, tree_map
from torchssm.emissions.internal import Bounded
from torchssm.learning._priors.charts import free_entries, log_density, log_jacobian, unvalidated
from torchssm.parameters import ConditionalNormal, Constrained, Covariance, Part
from torchssm.parameters.internal import covariances_of_means, log_prior_of, named_members


class Block(NamedTuple):
    """The coordinates of one parameter."""

    name: str
    parameter: Constrained
    free: Tensor  # a mask over `raw`
    places: Tensor  # the same, as positions in the flattened `raw`
    anchor: Tensor  # the flattened `raw` as it was found
    span: slice  # its place in the vector


class Coordinates:
    """Vectors (P,) with one number for each degree of freedom, in the model's dtype.

    The model is borrowed rather than copied, since a copy's plain functions would still read the
    original. Only the calling thread sees its values change. Training's floors and bounds do not
    apply.
    """

    def __init__(self, model: Part) -> None:
        self.model, self.size = model, 0
        self.blocks: list[Block] = []
        self._named: dict[str, Constrained] = {}
        for name, member in named_members(model).items():
            if isinstance(member, nn.Parameter) and member.requires_grad:
                raise ValueError(
                    f"{name} is a plain nn.Parameter, which takes no prior. Keep it fixed with "
                    f"model.freeze({name!r}), or make it a torchssm.parameters.Real with a prior."
                )
            if isinstance(member, Constrained) and not member.frozen and member.num_free:
                self._add(name, member)
        self._check_priors()
        # Such a prior bears on the covariance too, even where the mean is frozen.
        self._coupled = [
            mean
            for mean, cov in covariances_of_means(model).items()
            if isinstance(mean.prior, ConditionalNormal) and not (mean.frozen and cov.frozen)
        ]
        self._swaps = list(_stand_ins(model, self.blocks))
        self.start = torch.cat([block.anchor[block.places] for block in self.blocks])

    @contextmanager
    def at(self, vector: Tensor) -> Iterator[None]:
        """Give the model the values of one vector for a block, differentiably, with dropout off."""
        swaps = list(self._swaps)
        for block in self.blocks:
            raw = block.anchor.scatter(0, block.places, vector[block.span].to(block.anchor))
            swaps.append((block.parameter, "raw", raw.reshape(block.free.shape)))
        with overriding(swaps, required=True):
            yield

    def map(
        self, function: Callable[..., Any], vectors: Tensor, *each: Any, vectorize: bool = True
    ) -> Any:
        """Stack `function(*members of each)` over vectors (N, P), with the model at each in turn.

        Args:
            vectorize: Make one call under `vmap`, not N calls with the compiled kernels.
        """

        def one(vector: Tensor, *members: Any) -> Any:
            with self.at(vector):
                return function(*members)

        if vectorize:
            return vmap(one, randomness="different")(vectors, *each)
        results = [
            one(vector, *tree_map(lambda x, row=row: x[row], each))
            for row, vector in enumerate(vectors)
        ]
        return tree_map(lambda *rows: torch.stack(rows), *results)

    def log_prior(self, vectors: Tensor) -> Tensor:
        """Return the prior's log-density (...) over vectors (..., P), Jacobian included."""
        if vectors.ndim == 1:
            with self.at(vectors):
                return self._log_prior()
        return self.map(self._log_prior, vectors.flatten(0, -2)).reshape(vectors.shape[:-1])

    def values(self, vectors: Tensor) -> dict[str, Tensor]:
        """Return the values (..., *shape) at vectors (..., P); tied ones under each name."""
        values = self.map(
            lambda: {name: parameter() for name, parameter in self._named.items()},
            vectors.reshape(-1, self.size),
        )
        return {name: x.reshape((*vectors.shape[:-1], *x.shape[1:])) for name, x in values.items()}

    def _log_prior(self) -> Tensor:
        terms = [
            log_density(block.parameter, block.free) + log_jacobian(block.parameter, block.free)
            for block in self.blocks
        ]
        terms += [log_prior_of(self.model, mean) for mean in self._coupled]
        total = torch.stack(terms).sum()
        return total.where(total.isfinite(), -torch.inf)  # a value that the dtype cannot hold

    def _add(self, name: str, parameter: Constrained) -> None:
        if parameter not in self._named.values():
            free = free_entries(parameter, name)
            index, anchor = free.flatten().nonzero()[:, 0], parameter.raw.detach().flatten().clone()
            span = slice(self.size, self.size + len(index))
            self.blocks.append(Block(name, parameter, free, index, anchor, span))
            self.size = span.stop
        self._named[name] = parameter

    def _check_priors(self) -> None:
        if not self.blocks:
            raise ValueError(
                "model has no free parameter to infer. Unfreeze some; those that a plain function "
                "closes over are seen only if they are torchssm.parameters held by the model."
            )
        if lacking := [block.name for block in self.blocks if block.parameter.prior is None]:
            raise ValueError(
                f"Every free parameter needs a prior, and there is none on {', '.join(lacking)}. "
                f"Call model.set_prior({lacking[0]!r}, prior), or model.freeze({lacking[0]!r})."
            )


def _stand_ins(model: Part, blocks: list[Block]) -> Iterator[Override]:
    for module in model.modules():
        yield module, "training", False
        if "_has_warned" in vars(module):  # Trial values must not use up a filter's one warning.
            yield module, "_has_warned", True
    for parameter in (block.parameter for block in blocks):
        assert parameter.prior is not None
        yield parameter, "prior", unvalidated(parameter.prior)
        # A clamp would make the value flat in its coordinate, and cut the prior short.
        if isinstance(parameter, Covariance):
            yield parameter, "floor", torch.zeros_like(parameter.floor)
        elif isinstance(parameter, Bounded):
            yield parameter, "low", torch.zeros_like(parameter.low)
            yield parameter, "high", torch.full_like(parameter.high, torch.inf)
