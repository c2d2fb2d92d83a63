"""Standard errors from the curvature of the likelihood at its maximum."""

import copy
from collections.abc import Callable
from typing import NoReturn

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torchssm._core import check_nonnegative, widest_dtype
from torchssm.learning._fit.objective import is_noisy, log_posterior
from torchssm.models import SequenceModel
from torchssm.models.internal import Data
from torchssm.parameters import Constrained
from torchssm.parameters.internal import identified, named_members

_STEP = 1e-5  # of a central difference, in the optimiser's units
_STEP_IN_ERRORS = 1e-3  # its bound, in standard errors
_FLAT = 1e-10  # the least eigenvalue of the information, once its diagonal is 1
_DRIFT = 1.5  # the factor by which one Newton step may change the curvature

Member = Constrained | nn.Parameter
Slope = Callable[[Tensor], Tensor]


def standard_errors(
    model: SequenceModel,
    y: Data,
    lengths: Data | None = None,
    inputs: Data | None = None,
    times: Data | None = None,
    *,
    labels: Data | None = None,
    tol: float = 0.01,
) -> dict[str, Tensor]:
    """Return the standard errors of a fitted model's values, by name and in their shapes.

    They come from the observed information, that of any priors included, and the delta method.
    Frozen parameters are left out, entries that cannot move get 0, and a tied parameter comes under
    each of its names. The cost is four to six gradients for each degree of freedom.

    Args:
        y: (*batch, T, D), with the other data as for `fit`.
        tol: The model counts as fitted if a Newton step would gain under this many nats.
    """
    check_nonnegative("tol", tol)
    if not isinstance(model, SequenceModel) or is_noisy(model):
        raise TypeError(
            f"model must have an exact likelihood, and {type(model).__name__} has none."
        )
    like = model.reference_tensor()
    with torch.inference_mode(False), torch.enable_grad():
        model = copy.deepcopy(model).to(widest_dtype(like.device)).eval()
        with torch.no_grad():
            batch = model.prepare_batch(y, lengths, inputs, times, labels=labels)
        members = _free_members(model)
        names = {member: name for name, member in reversed(members.items())}
        raws = [_raw(member) for member in names]
        bases = [_directions(member) for member in names]
        basis, origin = torch.block_diag(*bases), parameters_to_vector(raws).detach()
        effects = {member: _jacobian(member, raws) @ basis for member in names}
        widths = [block.shape[1] for block in bases]
        owners = [name for name, n in zip(names.values(), widths, strict=True) for _ in range(n)]

        def slope(shift: Tensor) -> Tensor:
            vector_to_parameters(origin + basis @ shift, raws)
            slopes = torch.autograd.grad(log_posterior(model, batch), raws, materialize_grads=True)
            return torch.cat([entry.flatten() for entry in slopes]) @ basis

        steps = _STEP * (origin.abs() @ basis.abs()).clamp(min=1)
        root = _covariance_root(slope, steps, owners, tol)
    errors = {member: (effect @ root).norm(dim=-1) for member, effect in effects.items()}
    return {name: errors[member].reshape(member.shape).to(like) for name, member in members.items()}


def _raw(member: Member) -> nn.Parameter:
    return member.raw if isinstance(member, Constrained) else member


def _free_members(model: SequenceModel) -> dict[str, Member]:
    members: dict[str, Member] = {
        name: member
        for name, member in named_members(model).items()
        if isinstance(member, Constrained | nn.Parameter) and _raw(member).requires_grad
    }
    if not any(getattr(member, "num_free", 1) for member in members.values()):
        raise ValueError("model has no free parameter to give an error for. Unfreeze some.")
    return members


def _jacobian(member: Member, raws: list[nn.Parameter]) -> Tensor:
    """Return the value's derivatives (N, P). An intercept has some in its slopes' raw numbers."""
    value = (identified(member) if isinstance(member, Constrained) else member).flatten()
    rows = torch.eye(len(value), dtype=value.dtype, device=value.device)
    blocks = torch.autograd.grad(value, raws, rows, allow_unused=True, is_grads_batched=True)
    columns = [
        rows.new_zeros(len(rows), raw.numel()) if block is None else block.reshape(len(rows), -1)
        for block, raw in zip(blocks, raws, strict=True)
    ]
    return torch.cat(columns, dim=1)


def _directions(member: Member) -> Tensor:
    """Return the directions in raw numbers that move the value.

    Others, such as a shift of all logits, would make the Hessian singular in any model.
    """
    raw = _raw(member)
    if not isinstance(member, Constrained) or member.num_free == raw.numel():
        return torch.eye(raw.numel(), dtype=raw.dtype, device=raw.device)
    unit_free = nn.functional.normalize(_jacobian(member, [raw]), eps=torch.finfo(raw.dtype).tiny)
    return torch.linalg.svd(unit_free).Vh[: member.num_free].T


def _covariance_root(slope: Slope, steps: Tensor, owners: list[str], tol: float) -> Tensor:
    """Return a square root of the inverse information, if this is a strict maximum."""
    here = torch.zeros_like(steps)
    information = _information(slope, here, steps)
    bounds = _STEP_IN_ERRORS * information.diagonal().abs().rsqrt()
    if (steps > 10 * bounds).any():
        steps = steps.minimum(bounds)
        information = _information(slope, here, steps)
    if not (information.diagonal() > 0).all():
        _refuse(~(information.diagonal() > 0), owners)
    scale = information.diagonal().rsqrt()
    values, vectors = torch.linalg.eigh(information * scale * scale[:, None])
    if values[0] < _FLAT:
        _refuse(vectors[:, 0], owners)
    root = scale[:, None] * vectors * values.rsqrt()
    whitened = slope(here) @ root
    if (gain := whitened.square().sum().item() / 2) > tol:
        raise ValueError(
            f"model is not at an optimum: a Newton step would gain {gain:.3g} nats. "
            "Fit it to this data first, with method='lbfgs' or a lower tol."
        )
    # Just short of a ridge or a boundary the Hessian can be definite, but it fades on approach.
    ratios, changes = torch.linalg.eigh(root.T @ _information(slope, root @ whitened, steps) @ root)
    if ratios[0] < 1 / _DRIFT or ratios[-1] > _DRIFT:
        _refuse(root @ changes[:, 0 if ratios[0] < 1 / _DRIFT else -1] / scale, owners)
    return root


def _information(slope: Slope, at: Tensor, steps: Tensor) -> Tensor:
    """Difference the exact gradient, which every back end has, unlike second derivatives."""
    rows = torch.stack([slope(at - move) - slope(at + move) for move in torch.diag(steps)])
    rows = rows / (2 * steps[:, None])
    if not rows.isfinite().all():
        raise ValueError(
            "The gradient is not finite here. Freeze any value at the edge of its range."
        )
    return (rows + rows.T) / 2


def _refuse(direction: Tensor, owners: list[str]) -> NoReturn:
    sizes = direction.float().abs()
    involved = (sizes >= 0.3 * sizes.max()).tolist()
    names = dict.fromkeys(name for name, used in zip(owners, involved, strict=True) if used)
    raise ValueError(
        f"The Hessian is not negative definite along {', '.join(names)}: the model is not "
        "identified, lies at the edge of a value's range, or is not at an optimum. "
        "Fit it to convergence, or freeze what the data cannot determine."
    )
