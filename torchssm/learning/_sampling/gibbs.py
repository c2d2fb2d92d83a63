"""Blocked Gibbs sampling: whole state paths given the parameters, then the reverse."""

import copy
from collections.abc import Iterator
from itertools import count

import torch

from torchssm._core import check_count, random_scope, widest_dtype
from torchssm.learning._conjugate.gibbs_regression import Values
from torchssm.learning._conjugate.table import Blocks, updates_of
from torchssm.learning._fit.objective import finite_total
from torchssm.learning._sampling.draws import Draws, check_draws, collect
from torchssm.models import SequenceModel
from torchssm.models.internal import Data, start


@torch.no_grad()
def gibbs(
    model: SequenceModel,
    y: Data,
    lengths: Data | None = None,
    inputs: Data | None = None,
    times: Data | None = None,
    *,
    labels: Data | None = None,
    num_draws: int = 1000,
    warmup: int = 500,
    num_chains: int = 4,
    keep_states: bool = False,
    seed: int | None = None,
    generator: torch.Generator | None = None,
) -> Draws:
    """Draw the free parameters of an `HMM` or a `LinearGaussianSSM` under conjugate priors.

    All chains start at the model's values; those never set or fitted start from the data. The
    model is left unchanged, and the draws are in float64.

    Args:
        y: (*batch, T, D), with the other data as for `fit`.
        warmup: Sweeps that are discarded.
        keep_states: Also return the paths, as "states" (chains, draws, *batch, T, ...).
    """
    check_count("num_draws", num_draws), check_count("warmup", warmup, least=0)
    check_count("num_chains", num_chains)
    updates = updates_of(model)
    device = model.reference_tensor().device
    model = copy.deepcopy(model).to(widest_dtype(device))
    batch = model.prepare_batch(y, lengths, inputs, times, labels=labels)
    blocks = updates.gibbs(model, batch)
    names = [name for name, p in model.named_constrained() if p.num_free and not p.frozen]
    if not names:
        raise ValueError("Every parameter is frozen. Unfreeze some, or use model.sample_posterior.")
    steps, is_linear = batch.valid.numel(), hasattr(model, "state_dim")
    beliefs = steps * getattr(model, "state_dim" if is_linear else "num_states")
    check_draws(beliefs, batch.y, num_chains=num_chains)
    width = sum(value.numel() for name, value in model.named_values() if name in names)
    width += keep_states * (beliefs if is_linear else steps)
    check_draws(2 * width, batch.y, num_chains=num_chains, num_draws=num_draws)  # apart and stacked
    with random_scope(generator, seed, device):
        start(model, batch, 0, overwrite=False)
        finite_total(model, batch, model.log_likelihood_batch(batch))
        values = {name: v.expand(num_chains, *v.shape) for name, v in model.named_values()}
        names += ["states"] * keep_states
        return collect(_sweeps(blocks, values), names, warmup, num_draws)


def _sweeps(blocks: Blocks, values: Values) -> Iterator[Values]:
    y = blocks.batch.y[None]
    for sweep in count():
        try:
            states = blocks.draw_states(values, y)
            values = values | blocks.draw_parameters(values, states, y)
        except torch.linalg.LinAlgError as error:
            raise _breakdown("a covariance", sweep) from error
        for name, value in values.items():
            if not value.isfinite().all():
                raise _breakdown(name, sweep)
        shape = (len(states), *blocks.batch.shape, *states.shape[2:])
        yield values | {"states": states.reshape(shape)}


def _breakdown(name: str, sweep: int) -> ValueError:
    return ValueError(
        f"The draw of {name} overflowed or became singular at sweep {sweep}. A very vague prior "
        "does that where no data restrain it, as in an unused state: choose a tighter one. Data or "
        "inputs very far from 0 can too: subtract their means."
    )
