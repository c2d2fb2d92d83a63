"""Transitions that depend on inputs and on earlier observations."""

from collections.abc import Sequence

from torch import Tensor, nn

from torchssm._core import Batch, Context, check_choice, check_count, refuse
from torchssm.parameters import Constrained
from torchssm.transitions._dense import Dense
from torchssm.transitions._drives import CustomDrive, Drive, LinearDrive, MLPDrive


class InputDriven(Dense):
    """A chain whose moves are tilted by the inputs, and by the last `order` observations.

    The move into step t has probability proportional to `matrix[i, j] * exp(drive[t, j])`, which
    takes O(B T K) memory. Zeros that you assign to `matrix` or `initial` stay zeros.

    Args:
        order: How many earlier observations to read. They have `dim` columns, and are read one-hot
            if `num_symbols` is given.
        drives: "transitions", "initial" or "both". The first state depends on `inputs[0]`.
        pairwise: Give each pair of states its own `drive[t, i, j]`, at O(B T K K) memory.
        hidden: The widths of an MLP's hidden layers, with `dropout`. By default, drives are linear.
        network: Your own drive of the moves, from the context (B, T, F) that `emissions.Neural`
            describes to (B, T, K), or (B, T, K, K) if `pairwise`.

    Attributes:
        initial, matrix: (K,) and (K, K), the probabilities where the drives are 0.
        drive.weights: (K, F) or (K, K, F) if linear, in the data's units. `initialize` centres
            the columns that they multiply, other than indicators, unless the weights were set.
        initial_drive.weights: (K, U) if linear.
    """

    def __init__(
        self,
        num_states: int,
        input_dim: int = 0,
        order: int = 0,
        dim: int | None = None,
        *,
        num_symbols: int | None = None,
        drives: str = "transitions",
        pairwise: bool = False,
        hidden: Sequence[int] | None = None,
        dropout: float = 0.0,
        network: nn.Module | None = None,
    ) -> None:
        super().__init__(num_states)
        self.drives = check_choice("drives", drives, ("transitions", "initial", "both"))
        context = _context(input_dim, order, dim, num_symbols, drives)
        self.input_dim, self.order, self.pairwise = input_dim, order, pairwise
        if dropout and hidden is None:
            raise ValueError(f"dropout={dropout} needs hidden layers, such as hidden=[64].")
        if drives == "initial" and (order or pairwise or network is not None):
            raise ValueError("order, pairwise and network bear on moves; write drives='both'.")

        def build(context: Context, shape: tuple[int, ...], network: nn.Module | None) -> Drive:
            if network is not None:
                return CustomDrive(context, shape, network)
            if hidden is None:
                return LinearDrive(context, shape)
            return MLPDrive(context, shape, hidden, dropout)

        shape = (num_states, num_states) if pairwise else (num_states,)
        self.drive = None if drives == "initial" else build(context, shape, network)
        self.initial_drive = (
            None if drives == "transitions" else build(Context(input_dim), (num_states,), None)
        )

    def log_initial(self, batch: Batch) -> Tensor:
        if self.initial_drive is None:
            return self._initial.log()
        tilt = self.initial_drive(batch.window(0, 1, batch.state))[:, 0]
        return (self._initial.log() + tilt).log_softmax(-1)

    def log_matrices(self, batch: Batch) -> Tensor:
        if self.drive is None or not self.pairwise:
            return self._matrix.log()
        return (self._matrix.log() + self.drive(self._checked(batch))).log_softmax(-1)

    def log_tilt(self, batch: Batch) -> Tensor | None:
        return None if self.drive is None or self.pairwise else self.drive(self._checked(batch))

    def initialize(self, batch: Batch, weights: Tensor) -> None:
        if self.order:
            # Earlier observations reveal the earlier state, so counted moves would say it twice,
            # and overfit with many states. Start every row at the states' overall shares.
            weights = weights.sum((0, 1)) / batch.lengths.sum() * batch.valid[..., None]
        super().initialize(batch, weights)
        for drive, tilted in self._pairs():
            if drive is not None:
                drive.initialize(self._checked(batch), keep=tilted.fixed)

    def closed_form(self) -> list[Constrained]:
        return [tilted for drive, tilted in self._pairs() if drive is None]

    def extra_repr(self) -> str:
        reads = f"input_dim={self.input_dim}, order={self.order}"
        return f"{super().extra_repr()}, {reads}, drives={self.drives!r}, pairwise={self.pairwise}"

    def _pairs(self) -> list[tuple[Drive | None, Constrained]]:
        return [(self.initial_drive, self._initial), (self.drive, self._matrix)]

    def _checked(self, batch: Batch) -> Batch:
        """Only here do the transitions meet the observations that the emission has accepted."""
        if self.drive is None or not self.order:
            return batch
        dim, num_symbols = self.drive.context.dim, self.drive.context.num_symbols
        if batch.y.shape[-1] != dim:
            raise ValueError(
                f"InputDriven's dim must be the emission's, {batch.y.shape[-1]}; got {dim}."
            )
        if num_symbols is None:
            return batch
        problem = (
            "InputDriven's num_symbols must cover the symbols in y, which reach {value}; "
            f"got {num_symbols}."
        )
        return batch.replace(y=refuse(batch.y, batch.y >= num_symbols, problem))


def _context(
    input_dim: int, order: int, dim: int | None, num_symbols: int | None, drives: str
) -> Context:
    if order and dim is None:
        raise ValueError(f"order={order} needs dim, the number of columns in y.")
    if num_symbols is not None:
        check_count("num_symbols", num_symbols)
    context = Context(input_dim, order, 1 if dim is None else check_count("dim", dim), num_symbols)
    if not context.width:
        raise ValueError(
            "InputDriven needs input_dim or order above 0, got 0 for both. Give the data input "
            "columns, or use transitions.Dense."
        )
    if drives != "transitions" and not input_dim:
        raise ValueError(
            f"drives={drives!r} needs input_dim above 0: no observation precedes the first state."
        )
    return context
