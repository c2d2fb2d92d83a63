"""`step` for a small `HMM`, in one compiled call."""

from typing import cast

import numpy as np
import torch
from numpy.typing import NDArray

from torchssm import emissions, transitions
from torchssm import functional as F
from torchssm._core import Batch, State, full_precision, widen
from torchssm.models._discrete.base import DiscreteModel
from torchssm.models._discrete.chain import DiscreteBelief
from torchssm.models._protocol import quick_step as quick
from torchssm.models._protocol.prepare import Data
from torchssm.models._protocol.snapshot import snapshot
from torchssm.parameters import Covariance, Simplex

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


def hmm_step(model: DiscreteModel, y: Data, state: State) -> tuple[F.HMMFiltered, State] | None:
    emission, size, count = model.emission, model.num_states, state.past.shape[0]
    if type(emission) not in _PLAIN_EMISSIONS or type(model.transitions) not in _MATRICES:
        return None
    if count * size**2 * _EXP_WORK > quick.MOST_WORK or len(state.belief) != 1:
        return None
    if (values := snapshot(model, _hmm_values)) is None:
        return None
    dtype, (log_matrix, *tables), (before,) = values.dtype, values.arrays, state.belief
    given = quick.observation(y, count, emission.dim, dtype)
    log_probs = quick.copy_of(before, (count, size))
    if given is None or log_probs is None:
        return None
    if (log_emission := _log_emission(emission, quick.rows(given, count), tables, dtype)) is None:
        return None
    total, shape = np.empty(count), given.shape[:-1]
    if not quick.kernels().hmm(log_probs, log_matrix, log_emission, total, values.largest):
        return None
    probs = quick.as_tensor(np.exp(log_probs).reshape(*shape, size), dtype)
    filtered = F.HMMFiltered(probs, quick.as_tensor(total.reshape(shape), dtype))
    belief = DiscreteBelief(quick.as_tensor(log_probs, dtype))
    return filtered, State(belief, state.past, None, state.owner)


def _hmm_values(model: DiscreteModel) -> quick.Values:
    emission = model.emission
    parts = [cast(Simplex, model.transitions.constrained("matrix")).log()]
    if (
        type(emission) is emissions.Gaussian
        and model.num_states * emission.dim**3 <= quick.MOST_WORK
    ):
        cov = cast(Covariance, emission.constrained("cov"))
        factor = widen(cov.factor()).expand(model.num_states, -1, -1)
        parts += [emission.mean, factor @ factor.mT]
    elif type(emission) is emissions.Categorical and emission.dim == 1:
        parts.append(cast(Simplex, emission.constrained("probs")).log().T)
    return quick.values_of(model.reference_tensor(), *parts)


def _log_emission(
    emission: emissions.Emission, rows: NDArray, tables: list[NDArray], dtype: np.dtype
) -> NDArray | None:
    """Return (B, K), from what `_hmm_values` kept if that will do."""
    if type(emission) is emissions.Gaussian:
        if tables and len(rows) * emission.num_states * emission.dim**3 <= quick.MOST_WORK:
            return quick.kernels().gaussian(rows, *tables)
    elif tables:
        symbols = rows[:, 0].tolist()
        if all(symbol.is_integer() and 0 <= symbol < len(tables[0]) for symbol in symbols):
            return tables[0].take(list(map(int, symbols)), axis=0)
    if np.isinf(rows).any():
        return None
    y = quick.as_tensor(rows[:, None], dtype)
    batch = Batch(emission.check(y), y.new_ones(len(y), dtype=torch.int64), (len(y),))
    with full_precision(y.device):
        return np.array(emission.log_prob(batch).numpy()[:, 0], np.float64, order="C")
