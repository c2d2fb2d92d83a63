"""What a linear model carries from one call to the next."""

from typing import NamedTuple

from torch import Tensor

from torchssm._core import Batch


class KalmanBelief(NamedTuple):
    """A Gaussian over the state."""

    mean: Tensor  # (B, n)
    cov: Tensor  # (B, n, n)


class DiffuseBelief(NamedTuple):
    """A Gaussian plus any multiple of the directions that the data have not yet identified.

    It stays in the widest dtype: barely identified states have huge errors that cancel. A start
    that is only vague is carried like this too, with d = 0, until it has worn off.
    """

    mean: Tensor  # (B, n)
    cov: Tensor  # (B, n, n)
    flat: Tensor  # (B, n, d); a column is 0 once it is identified


class CentredBelief(NamedTuple):
    """A `DiffuseBelief` over the states that `shift` gives: see `centring`."""

    mean: Tensor
    cov: Tensor
    flat: Tensor
    shift: Tensor  # (B, n, n)


def carried(batch: Batch) -> KalmanBelief | DiffuseBelief | None:
    """Return the belief that a batch carries on from, which may have come as a plain tuple."""
    if batch.state is None:
        return None
    belief = batch.state.belief
    return KalmanBelief(*belief) if len(belief) == 2 else DiffuseBelief(*belief[:3])


def carried_shift(batch: Batch) -> Tensor | None:
    belief = () if batch.state is None else batch.state.belief
    return belief[-1] if len(belief) == len(CentredBelief._fields) else None
