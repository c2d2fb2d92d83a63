"""`step` for small models on the CPU, where each torch operator would cost more than the maths.

Each function returns None for whatever is not plainly valid, or needs a gradient. The general
path then answers, or names the fault.
"""

import math
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchssm import emissions, transitions
from torchssm import functional as F
from torchssm._core import Batch, State, full_precision, widen
from torchssm.models._protocol.prepare import Data
from torchssm.models._protocol.snapshot import snapshot

if TYPE_CHECKING:
    from torchssm.models._discrete.hmm import HMM
    from torchssm.models._linear.linear_gaussian import LinearGaussianSSM

_MOST_WORK = 300_000  # multiplications; beyond them, the vectorised kernels are worth their calls
_EXP_WORK = 10
_MATRICES = (transitions.Dense, transitions.Sticky, transitions.Masked, transitions.LeftToRight)
_PLAIN_EMISSIONS = (
    emissions.Bernoulli,
    emissions.Categorical,
    emissions.Gamma,
    emissions.Gaussian,
    emissions.GaussianMixture,
    emissions.Multinomial,
    emissions.NegativeBinomial,
    emissions.Poisson,
    emissions.StudentT,
    emissions.VonMises,
)


class _Values(NamedTuple):
    dtype: np.dtype
    largest: float
    arrays: tuple[NDArray, ...]  # float64


def linear_step(
    model: "LinearGaussianSSM", y: Data, state: State, inputs: Data | None
) -> tuple[F.KalmanFiltered, State] | None:
    n, m, width = model.state_dim, model.obs_dim, model.input_dim
    count = state.past.shape[0]
    if count * (n + m) ** 3 > _MOST_WORK or len(state.belief) != 2:
        return None
    if (values := snapshot(model, _linear_values)) is None:
        return None
    dtype, (before, spread) = values.dtype, state.belief
    if (given := _observation(y, count, m, dtype)) is None:
        return None
    shape = given.shape[:-1]
    pushes = np.empty((*shape, 0)) if inputs is None else _array(inputs, dtype)
    mean, cov, total = _copy(before, (count, n)), _copy(spread, (count, n, n)), np.empty(count)
    if mean is None or cov is None or pushes is None or pushes.shape != (*shape, width):
        return None
    data = _rows(given, count), _rows(pushes, count)
    if not _kernels().kalman(*data, mean, cov, *values.arrays, total, values.largest):
        return None
    filtered = F.KalmanFiltered(
        _tensor(mean.reshape(*shape, n), dtype),
        _tensor(cov.reshape(*shape, n, n), dtype),
        _tensor(total.reshape(shape), dtype),
    )
    belief = _tensor(mean, dtype), _tensor(cov, dtype)
    return filtered, State(belief, state.past, None, state.owner)


def hmm_step(model: "HMM", y: Data, state: State) -> tuple[F.HMMFiltered, State] | None:
    emission, size, count = model.emission, model.num_states, state.past.shape[0]
    if type(emission) not in _PLAIN_EMISSIONS or type(model.transitions) not in _MATRICES:
        return None
    if count * size**2 * _EXP_WORK > _MOST_WORK or len(state.belief) != 1:
        return None
    if (values := snapshot(model, _hmm_values)) is None:
        return None
    dtype, (log_matrix, *tables) = values.dtype, values.arrays
    given = _observation(y, count, emission.dim, dtype)
    log_probs = _copy(state.belief[0], (count, size))
    if given is None or log_probs is None:
        return None
    if (log_emission := _log_emission(emission, _rows(given, count), tables, dtype)) is None:
        return None
    total, shape = np.empty(count), given.shape[:-1]
    if not _kernels().hmm(log_probs, log_matrix, log_emission, total, values.largest):
        return None
    probs = _tensor(np.exp(log_probs).reshape(*shape, size), dtype)
    filtered = F.HMMFiltered(probs, _tensor(total.reshape(shape), dtype))
    return filtered, State((_tensor(log_probs, dtype),), state.past, None, state.owner)


def _linear_values(model: "LinearGaussianSSM") -> _Values:
    def joined(name: str) -> Tensor:
        weights = [getattr(model, f"{name}_input")] if model.input_dim else []
        offset = getattr(model, f"{name}_offset")
        return torch.cat([getattr(model, name), *weights, offset[:, None]], 1)

    parts = joined("transition"), model.transition_cov, joined("observation"), model.observation_cov
    return _values(model.reference_tensor(), *parts)


def _hmm_values(model: "HMM") -> _Values:
    emission, parts = model.emission, [cast(transitions.Dense, model.transitions)._matrix.log()]
    if type(emission) is emissions.Gaussian and model.num_states * emission.dim**3 <= _MOST_WORK:
        factor = widen(emission._cov.factor()).expand(model.num_states, -1, -1)
        parts += [emission.mean, factor @ factor.mT]
    elif type(emission) is emissions.Categorical and emission.dim == 1:
        parts.append(emission._probs.log().T)
    return _values(model.reference_tensor(), *parts)


def _values(like: Tensor, *parts: Tensor) -> _Values:
    arrays = tuple(np.array(part.numpy(), np.float64, order="C") for part in parts)
    return _Values(like.numpy().dtype, torch.finfo(like.dtype).max, arrays)


def _log_emission(
    emission: emissions.Emission, rows: NDArray, tables: list[NDArray], dtype: np.dtype
) -> NDArray | None:
    """Return (B, K), from what `_hmm_values` kept if that will do."""
    if type(emission) is emissions.Gaussian:
        if tables and len(rows) * emission.num_states * emission.dim**3 <= _MOST_WORK:
            return _kernels().gaussian(rows, *tables)
    elif tables:
        symbols = rows[:, 0].tolist()
        if all(symbol.is_integer() and 0 <= symbol < len(tables[0]) for symbol in symbols):
            return tables[0].take(list(map(int, symbols)), axis=0)
    if np.isinf(rows).any():
        return None
    y = _tensor(rows[:, None], dtype)
    batch = Batch(emission.check(y), y.new_ones(len(y), dtype=torch.int64), (len(y),))
    with full_precision(y.device):
        return np.array(emission.log_prob(batch).numpy()[:, 0], np.float64, order="C")


def _observation(y: Data, count: int, dim: int, dtype: np.dtype) -> NDArray | None:
    """Return y as (*batch, dim), if it holds `count` observations."""
    array = _array(y, dtype)
    if array is None or array.shape[-1] != dim or math.prod(array.shape[:-1]) != count:
        return None
    return array


def _array(value: Any, dtype: np.dtype) -> NDArray | None:
    """Round a number, an array or a tensor to the model's dtype, with one axis at least."""
    if type(value) is Tensor and _is_plain(value):
        value = value.numpy()
    elif type(value) in (float, int):
        value = np.array(value)
    if (
        not (type(value) is np.ndarray or isinstance(value, np.generic))
        or value.dtype.kind not in "fiub"
    ):
        return None
    return np.array(value, dtype, ndmin=1)


def _copy(tensor: Tensor, shape: tuple[int, ...]) -> NDArray | None:
    if type(tensor) is not Tensor or not _is_plain(tensor) or tensor.shape != shape:
        return None
    return tensor.numpy().astype(np.float64, order="C")


def _is_plain(tensor: Tensor) -> bool:
    return tensor.is_cpu and not tensor.requires_grad and tensor.dtype is not torch.bfloat16


def _rows(array: NDArray, count: int) -> NDArray:
    return array.astype(np.float64, order="C").reshape(count, array.shape[-1])


def _tensor(array: NDArray, dtype: np.dtype) -> Tensor:
    return torch.from_numpy(array.astype(dtype))


@cache
def _kernels() -> ModuleType:
    from torchssm.kernels.cpu.stream import steps  # Numba loads on first need.

    return steps
