"""The one multilayer perceptron, and the unit-free features that networks read."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from torchssm._core.batch import Batch
from torchssm._core.checks import check_count, check_nonnegative
from torchssm._core.summaries import center_and_scale


class MLP(nn.Module):
    """Maps (..., in_width) to (..., out_width), with GELU and dropout after each hidden layer."""

    def __init__(
        self, in_width: int, out_width: int, hidden: Sequence[int], dropout: float = 0.0
    ) -> None:
        super().__init__()
        if not isinstance(hidden, Sequence) or isinstance(hidden, str):
            raise ValueError(f"hidden must list layer widths, such as [64, 64]; got {hidden!r}.")
        if check_nonnegative("dropout", dropout) >= 1:
            raise ValueError(f"dropout must be below 1, got {dropout!r}.")
        widths = [in_width, *(check_count("each width in hidden", width) for width in hidden)]
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(widths))
        self.dropout = nn.Dropout(dropout)
        self.output = nn.Linear(widths[-1], out_width)

    def forward(self, values: Tensor) -> Tensor:
        for layer in self.layers:
            values = self.dropout(nn.functional.gelu(layer(values)))
        return self.output(values)

    def restart(self) -> None:
        """Draw fresh weights whose output is 0, so that a model starts as its plain relative."""
        for module in self.modules():
            if isinstance(module, nn.Linear):
                module.reset_parameters()
        nn.init.zeros_(self.output.weight), nn.init.zeros_(self.output.bias)


class Standardize(nn.Module):
    """Gives columns (..., width) mean 0 and variance 1. It is the identity until initialised."""

    center: Tensor
    scale: Tensor
    is_set: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.register_buffer("center", torch.zeros(width))
        self.register_buffer("scale", torch.ones(width))
        self.register_buffer("is_set", torch.tensor(False))

    def forward(self, values: Tensor) -> Tensor:
        return (values - self.center) / self.scale

    def inverse(self, values: Tensor) -> Tensor:
        return torch.addcmul(self.center, self.scale, values)

    def initialize(self, values: Tensor) -> None:
        """Measure (..., width), skipping NaN."""
        center, scale = center_and_scale(values)
        # Indicators have no units, and scaling would blow the rare ones up.
        binary = ((values == 0) | (values == 1) | values.isnan()).flatten(0, -2).all(0)
        self.center.copy_(center.where(~binary, 0.0))
        self.scale.copy_(scale.where(~binary, 1.0))
        self.is_set.fill_(True)


class Context(nn.Module):
    """Maps a batch to what is known before each observation, (B, T, width).

    The columns are the lags, latest first and one-hot if they are symbols; the inputs; and for each
    lagged value a flag that is 1 if it is missing or precedes the sequence. Such a value reads 0.
    """

    def __init__(
        self, input_dim: int, order: int = 0, dim: int = 1, num_symbols: int | None = None
    ) -> None:
        super().__init__()
        self.input_dim = check_count("input_dim", input_dim, least=0)
        self.order = check_count("order", order, least=0)
        self.dim, self.num_symbols = dim, num_symbols
        num_values = input_dim + order * dim * (num_symbols or 1)
        self.width = num_values + order * dim
        self.standardize = Standardize(num_values)

    def forward(self, batch: Batch) -> Tensor:
        values, unknown = self.values(batch), batch.lagged(self.order).flatten(2).isnan()
        scaled = self.standardize(values).where(~values.isnan(), 0.0)
        return torch.cat([scaled, unknown.to(scaled.dtype)], dim=-1)

    def initialize(self, batch: Batch) -> None:
        self.standardize.initialize(self.values(batch)[batch.valid])

    def scales(self) -> Tensor:
        """Return what 1 in each column is worth in the data's units, (width,)."""
        return nn.functional.pad(self.standardize.scale, (0, self.order * self.dim), value=1.0)

    def values(self, batch: Batch) -> Tensor:
        """Return the lags and inputs as they are, NaN where unknown."""
        lags = batch.lagged(self.order)
        if self.num_symbols is not None:
            lags = one_hot(lags, self.num_symbols)
        if self.input_dim and batch.inputs is not None:
            return torch.cat([lags.flatten(2), batch.inputs], dim=-1)
        return lags.flatten(2)


def one_hot(symbols: Tensor, num_symbols: int) -> Tensor:
    """Map (..., D) to indicators (..., D * num_symbols), NaN where the symbol is."""
    matches = symbols[..., None] == torch.arange(num_symbols, device=symbols.device)
    return matches.to(symbols.dtype).where(~symbols.isnan()[..., None], torch.nan).flatten(-2)


def is_frozen(network: nn.Module) -> bool:
    return not all(parameter.requires_grad for parameter in network.parameters())


def may_restart(network: MLP, units: Standardize, keep: bool) -> bool:
    """Whether `initialize` may redraw a network and measure its units anew.

    `keep` says that the constrained parameters beside it are fixed, as those of a fitted model are.
    """
    return not is_frozen(network) and not (keep and bool(units.is_set))


def check_network(network: nn.Module, name: str = "network") -> nn.Module:
    if not isinstance(network, nn.Module):
        raise TypeError(f"{name} must be an nn.Module, got {type(network).__name__}.")
    return network


def scatter_steps(rows: Tensor, chosen: Tensor) -> Tensor:
    """Undo `values[chosen]` for a mask (B, T): (N, ...) becomes (B, T, ...), 0 elsewhere."""
    return rows.new_zeros(*chosen.shape, *rows.shape[1:]).index_put((chosen,), rows)


def triangle_size(dim: int) -> int:
    return dim * (dim + 1) // 2


def triangle(outputs: Tensor, dim: int) -> Tensor:
    """Map (..., triangle_size(dim)) to Cholesky factors (..., dim, dim); 0 gives the identity."""
    rows, columns = torch.tril_indices(dim, dim, -1, device=outputs.device)
    factor = torch.diag_embed(nn.functional.softplus(outputs[..., :dim]) / math.log(2))
    factor[..., rows, columns] = outputs[..., dim:]
    return factor
