"""Drawing sequences from a switching linear system."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchssm._core import Batch, apply, deferring, psd_cholesky
from torchssm.models._discrete.base import draw_states
from torchssm.models._switching.system import SwitchingSample, SwitchingSystem


def simulate(
    build: Callable[[Batch], SwitchingSystem], batch: Batch, order: int
) -> SwitchingSample:
    """Fill a batch. A switch that reads `order` earlier observations needs a system a step."""
    with deferring():
        if not order:
            return _draw(build(batch), batch)
        state, draws = batch.state, []
        for index in range(batch.y.shape[1]):
            step = batch.window(index, index + 1, state)
            system = build(step)
            draws.append(_draw(system, step))
            state = step.replace(y=draws[-1].y).final_state(_certain(system, draws[-1]), order)
    return SwitchingSample(*(torch.cat(field, dim=1) for field in zip(*draws, strict=True)))


def _draw(system: SwitchingSystem, batch: Batch) -> SwitchingSample:
    rows = torch.arange(len(batch.y), device=batch.y.device)
    log_weights, mean, cov = system.first(None if batch.state is None else batch.state.belief)
    picked = draw_states(log_weights.flatten(1).exp())[:, 0]
    regime, component = picked // log_weights.shape[2], picked % log_weights.shape[2]
    x = _around(mean[rows, regime, component], psd_cholesky(cov[rows, regime, component]))
    regimes, states, factors = [regime], [x], psd_cholesky(system.transition_cov)
    for t in range(1, batch.y.shape[1]):
        regime = draw_states(system.log_moves[rows, t, regime].exp())[:, 0]
        center = apply(system.transition[regime], x) + system.transition_offset[rows, t, regime]
        x = _around(center, factors[regime])
        regimes.append(regime)
        states.append(x)
    path, continuous = torch.stack(regimes, dim=1), torch.stack(states, dim=1)
    each = _around(system.signal(continuous[:, :, None]), psd_cholesky(system.observation_cov))
    return SwitchingSample(each.take_along_dim(path[..., None, None], 2)[:, :, 0], path, continuous)


def _around(mean: Tensor, factor: Tensor) -> Tensor:
    return mean + apply(factor, torch.randn_like(mean))


def _certain(system: SwitchingSystem, step: SwitchingSample) -> tuple[Tensor, ...]:
    """Return the belief that knows the regime and state of a sample of one step."""
    count = len(system.transition)
    log_weights = torch.nn.functional.one_hot(step.states, count).mT.to(step.y.dtype).log()
    mean = step.continuous[:, None].expand(-1, count, -1, -1)
    return log_weights, mean, torch.diag_embed(torch.zeros_like(mean))
