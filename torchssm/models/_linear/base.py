"""The verbs of any model that amounts to a linear-Gaussian system."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from torchssm import functional as F
from torchssm._core import (
    Batch,
    State,
    apply,
    as_tensor,
    check_count,
    full_precision,
    hold_values,
    identity_like,
    psd_cholesky,
    readable,
    tree_map,
    widen,
)
from torchssm.functional.internal import innovations, linear_recursion, rough_variances
from torchssm.models._linear.beliefs import (
    CentredBelief,
    DiffuseBelief,
    KalmanBelief,
    carried,
    carried_shift,
)
from torchssm.models._linear.centring import centring_shift, restored, shifted_system
from torchssm.models._linear.diffuse import (
    DiffusePass,
    check_identified,
    noise_variances,
    opened,
    product,
    state_reach,
)
from torchssm.models._linear.statistics import noise_gains, observation_mean
from torchssm.models._protocol.hooks import Belief, Sample
from torchssm.models._protocol.prepare import Data, check_results
from torchssm.models._protocol.resolution import check_noise
from torchssm.models._protocol.rounding import in_dtype, warn_of_rounding
from torchssm.models._protocol.verbs import SequenceModel

_TRANSITION_AXES = {"transition": 2, "transition_cov": 2, "transition_offset": 1}
# The variance that a carried covariance may give a series, beside its noise, and keep five digits.
_MOST_CARRIED = {torch.float32: 1e3, torch.float64: 1e11}
_STILL_VAGUE = (
    "The state is still so vague that its covariance has lost digits, and later results will lack "
    "them too. Begin the stream with enough steps in one call of `advance` to pin the state down, "
    "lower initial_cov, or use a diffuse start."
)


class KalmanModel(SequenceModel):
    """A base for models that the Kalman filter solves exactly.

    A subclass holds its parameters and defines `build_system`; that gives it every verb, and `fit`
    by L-BFGS. It sets `input_dim` if it reads `batch.inputs`, and may define `diffuse_mask`, and
    `initialize_batch` to take starting values from data. A state's belief has `.mean` (B, n) and
    `.cov` (B, n, n).

    Args:
        state_dim, obs_dim: n and D.
        backend, square_root: Passed to `torchssm.functional`.
    """

    _checks_own_noise = True

    def __init__(
        self, state_dim: int, obs_dim: int, backend: str = "auto", square_root: bool = False
    ) -> None:
        super().__init__()
        self.state_dim = check_count("state_dim", state_dim)
        self.obs_dim = check_count("obs_dim", obs_dim)
        self.backend = backend
        self.square_root = square_root

    def extra_repr(self) -> str:
        return f"state_dim={self.state_dim}, obs_dim={self.obs_dim}, input_dim={self.input_dim}"

    def innovations(
        self,
        y: Data,
        lengths: Data | None = None,
        inputs: Data | None = None,
        times: Data | None = None,
        *,
        state: State | None = None,
    ) -> Tensor:
        """Return standardised one-step errors (*batch, T, D): independent N(0, 1) under the model.

        Each coordinate is predicted from the past and the coordinates before it. NaN marks a value
        that is missing, certain, past a length, spent on identifying a diffuse state, or among the
        first steps of an autoregression.
        """
        batch = self.prepare_batch(y, lengths, inputs, times, state=state)
        with full_precision(batch.y.device):
            return batch.unflatten(self._innovations(batch).to(batch.y.dtype))

    def build_system(self, batch: Batch) -> F.LinearGaussian:
        """Return the system, in the dtype and on the device of `batch.y`.

        `initial_mean` is (n,), `observation` (D, n), `observation_cov` (D, D), the optional
        offsets (n,) and (D,), and the rest (n, n). The two initial operands may have an axis B in
        front, and the others (T,) or (B, T), either of which may be 1. Transition operands have
        T entries here: entry t leads into step t, so that a stream can carry on from a state.
        """
        raise NotImplementedError

    def _unrounded_system(self, batch: Batch) -> F.LinearGaussian:
        """Return the system to filter, in the widest dtype if it would not survive rounding."""
        return self.build_system(batch)

    def diffuse_mask(self, batch: Batch) -> Tensor | None:
        """Return a mask (n,) of the states with a flat prior, whose initial moments are ignored."""
        return None

    def default_method(self) -> str:
        """Without a closed form, EM is only L-BFGS that keeps losing its memory."""
        return "em" if self.closed_form() else "lbfgs"

    def _innovations(self, batch: Batch) -> Tensor:
        if diffuse := self._diffuse_pass(batch):
            return diffuse.innovations()
        wide = widen(batch.y), _widened(self._operands(batch)[1]), batch.lengths
        steps = innovations(*wide, F.kalman_filter(*wide, **kalman_options(self)))
        return steps.values.where(steps.kept, torch.nan)

    def log_likelihood_batch(self, batch: Batch) -> Tensor:
        if diffuse := self._diffuse_pass(batch):
            return diffuse.log_likelihood().to(batch.y.dtype)
        total = F.kalman_log_likelihood(*self._operands(batch), **kalman_options(self))
        return total.to(batch.y.dtype)

    def filter_batch(self, batch: Batch) -> tuple[F.KalmanFiltered, Belief]:
        check_results(batch, self.state_dim**2, state_dim=self.state_dim)
        if diffuse := self._diffuse_pass(batch):
            mean, cov, flat = diffuse.filter()
            belief: Belief = DiffuseBelief(*map(batch.last, (mean, cov, flat)))
            if (shift := diffuse.shift) is not None:
                belief = CentredBelief._make((*belief, shift))
                mean, cov = restored(shift, mean, cov)
                flat = product((identity_like(shift) - shift)[:, None], flat)
            unknown, total = flat.any(-1), diffuse.log_likelihood()
            cov = cov.masked_fill(unknown[..., None] | unknown[..., None, :], 0.0)
            cov = cov.masked_fill(torch.diag_embed(unknown), torch.inf)
        else:
            mean, cov, total = F.kalman_filter(*self._operands(batch), **kalman_options(self))
            belief = KalmanBelief(batch.last(mean), batch.last(cov))
            if isinstance(before := carried(batch), DiffuseBelief):
                belief = DiffuseBelief(belief.mean, belief.cov, before.flat)
            if (shift := carried_shift(batch)) is not None:
                belief = CentredBelief._make((*belief, shift))
                mean, cov = restored(shift, mean, cov)
        return F.KalmanFiltered(*(x.to(batch.y.dtype) for x in (mean, cov, total))), belief

    def advance_batch(self, batch: Batch) -> tuple[Any, State]:
        """Carry the belief unrounded for as long as the start is vague."""
        filtered, state = super().advance_batch(batch)
        belief: Any = state.belief
        is_vague = len(belief) == 3 and not belief.flat.shape[2]
        if not (is_vague or (batch.state is None and len(belief) == 2)):
            return filtered, state
        y, system, lengths = self._operands(batch)
        if not _is_vague(y, system, lengths, batch.y.dtype):
            belief = in_dtype(KalmanBelief(*belief[:2]), batch.y.dtype) if is_vague else belief
        elif not is_vague:
            wide = F.kalman_filter(widen(y), _widened(system), lengths, **kalman_options(self))
            mean, cov = batch.last(wide.mean), batch.last(wide.cov)
            belief = DiffuseBelief(mean, cov, cov[..., :0])
        return filtered, replace(state, belief=belief)

    def smooth_batch(self, batch: Batch) -> F.KalmanSmoothed:
        return in_dtype(self._smooth_unrounded(batch), batch.y.dtype)

    def _smooth_unrounded(self, batch: Batch) -> F.KalmanSmoothed:
        """Smooth, leaving a diffuse model's moments in the widest dtype for `read_out`."""
        (*moments, total), shift = self._smooth_centred(batch)
        mean, cov, cross_cov = restored(shift, *moments)
        return F.KalmanSmoothed(mean, cov, cross_cov, total)

    def _smooth_centred(self, batch: Batch) -> tuple[F.KalmanSmoothed, Tensor | None]:
        """Smooth the states that the pass works in, and return their shift: see `centring`."""
        check_results(batch, self.state_dim**2, state_dim=self.state_dim)
        if diffuse := self._diffuse_pass(batch):
            return diffuse.smooth(), diffuse.shift
        return F.kalman_smooth(*self._operands(batch), **kalman_options(self)), carried_shift(batch)

    def decode_batch(self, batch: Batch) -> F.KalmanSmoothed:
        return self.smooth_batch(batch)

    def impute_batch(self, batch: Batch) -> Tensor:
        system = with_offsets(self.build_system(batch))
        mean = self._smooth_unrounded(batch).mean
        expected = observation_mean(in_dtype(system, mean.dtype), mean).to(batch.y.dtype)
        if isinstance(system.observation_cov, F.Diagonal):
            return expected
        residuals = (batch.y - expected).where(batch.observed, 0.0)
        # Correlated noise lets the observed coordinates speak for the missing ones.
        rows = batch.observed.any(-1) & ~batch.observed.all(-1)
        cov = system.observation_cov.expand(*batch.y.shape, -1)[rows]
        corrections = apply(noise_gains(cov, batch.observed[rows]), residuals[rows])
        return expected.index_put((rows,), corrections, accumulate=True)

    def sample_posterior_batch(self, batch: Batch, num_samples: int) -> Tensor:
        if diffuse := self._diffuse_pass(batch):
            return restored(diffuse.shift, diffuse.sample(num_samples))[0].to(batch.y.dtype)
        operands, options = self._operands(batch), kalman_options(self)
        paths = F.kalman_sample_posterior(*operands, num_samples=num_samples, **options)
        return restored(carried_shift(batch), paths)[0].to(batch.y.dtype)

    def simulate_batch(self, batch: Batch) -> Sample:
        if self.is_diffuse(batch):
            if batch.state is None:
                raise ValueError(
                    "A diffuse start is no distribution, so it cannot be sampled. Use a known "
                    "start, or draw from `forecast`, which conditions on data."
                )
            check_identified(batch.state.belief[2], "Simulating the future")
        _, system, _ = self._operands(batch)
        size, num_steps, _ = batch.y.shape
        first = _perturbed(system.initial_mean, system.initial_cov, (size,))
        offset = cast(Tensor, system.transition_offset)
        later = _perturbed(offset, system.transition_cov, (size, num_steps - 1))
        transition = system.transition if system.transition.ndim > 2 else system.transition[None]
        states = linear_recursion(transition, torch.cat([first[:, None], later], dim=1))
        y = _perturbed(observation_mean(system, states), system.observation_cov, (size, num_steps))
        return Sample(
            y.to(batch.y.dtype), restored(carried_shift(batch), states)[0].to(batch.y.dtype)
        )

    def predict_batch(self, batch: Batch) -> Normal:
        check_results(batch, self.state_dim**2, state_dim=self.state_dim)
        system = with_offsets(self.build_system(batch))
        if diffuse := self._diffuse_pass(batch):
            (mean, cov, flat), rows = diffuse.filter(), diffuse.operands[1].observation
            check_identified(product(rows, flat), "A forecast")
        else:
            operands = self._operands(batch)
            mean, cov, _ = F.kalman_filter(*operands, **kalman_options(self))
            rows = operands[1].observation
        signal, variance = in_dtype(read_out(rows, mean, cov), batch.y.dtype)
        scale = (variance + noise_variances(system)).sqrt()
        return Normal(signal + cast(Tensor, system.observation_offset), scale, validate_args=False)

    def _checked_inputs(self, inputs: Data | None) -> Tensor | None:
        """Convert the inputs of a public `system`, which keep their batch axes."""
        given = None if inputs is None else as_tensor("inputs", inputs).to(self.reference_tensor())
        if given is None and not self.input_dim:
            return None
        if given is None or given.ndim < 2 or given.shape[-1] != self.input_dim:
            got = None if given is None else tuple(given.shape)
            raise ValueError(f"inputs must have shape (*batch, T, {self.input_dim}), got {got}.")
        return given

    def is_diffuse(self, batch: Batch) -> bool:
        """Tell whether some of the state is still flat before the batch's first step."""
        if (before := carried(batch)) is None:
            return (mask := self.diffuse_mask(batch)) is not None and bool(mask.any())
        return isinstance(before, DiffuseBelief) and bool(before.flat.any())

    def _diffuse_pass(self, batch: Batch) -> DiffusePass | None:
        """Filter the batch if some of its start is flat."""
        if not self.is_diffuse(batch):
            return None
        system, shift = _widened(_laid_out(self.build_system(batch), batch)), carried_shift(batch)
        if batch.state is None:
            mask = cast(Tensor, self.diffuse_mask(batch))
            (system, flat), shift = opened(system, mask), centring_shift(system, mask, batch)
        if shift is not None:
            system = _laid_out(shifted_system(system, shift), batch)
        if batch.state is not None:
            mean, cov, flat = map(widen, batch.state.belief[:3])
            move = system.transition
            flat = product(move[:, 0] if move.ndim > 2 else move, flat)
            system = continued(system, mean, cov)
        wide, reach = batch.replace(y=widen(batch.y)), state_reach(system)
        system = trimmed(system)
        _check_noise(batch, system)
        return DiffusePass(wide, system, flat, reach, kalman_options(self), shift)

    def _operands(self, batch: Batch) -> tuple[Tensor, F.LinearGaussian, Tensor]:
        """Return the arguments of the Kalman functions."""
        system = _laid_out(self._unrounded_system(batch), batch)
        y = batch.y.to(system.transition.dtype)
        if (before := carried(batch)) is not None:
            if isinstance(before, DiffuseBelief):
                y, system = widen(y), _widened(system)
            if (shift := carried_shift(batch)) is not None:
                system = _laid_out(shifted_system(system, shift), batch)
            system = continued(system, before.mean.to(y.dtype), before.cov.to(y.dtype))
        system = trimmed(system)
        _check_noise(batch, system)
        was_vague = isinstance(before, DiffuseBelief) and not before.flat.shape[2]
        if was_vague and _is_vague(y, system, batch.lengths, y.dtype):
            warn_of_rounding(_STILL_VAGUE)
        return y, system, batch.lengths


def kalman_options(model: KalmanModel) -> dict[str, Any]:
    """Return the keywords with which a model calls the Kalman functions."""
    return {"backend": model.backend, "square_root": model.square_root}


def trimmed(system: F.LinearGaussian) -> F.LinearGaussian:
    """Drop the transition into step 0."""
    changes = {}
    for name, core in _TRANSITION_AXES.items():
        operand = getattr(system, name)
        if operand.ndim > core:
            changes[name] = operand.narrow(-1 - core, 1, operand.shape[-1 - core] - 1)
    return system._replace(**changes)


def read_out(rows: Tensor, mean: Tensor, cov: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and variance of `rows @ x`, rounded to the dtype of `rows` only then."""
    wide = rows.to(cov.dtype)
    variance = ((wide @ cov) * wide).sum(-1).clamp(min=0)
    return apply(wide, mean).to(rows.dtype), variance.to(rows.dtype)


def with_offsets(system: F.LinearGaussian) -> F.LinearGaussian:
    sizes = zip(
        ("observation_offset", "transition_offset"), system.observation.shape[-2:], strict=True
    )
    absent = {name: size for name, size in sizes if getattr(system, name) is None}
    return system._replace(**{k: system.observation.new_zeros(v) for k, v in absent.items()})


def _check_noise(batch: Batch, system: F.LinearGaussian) -> None:
    def with_shocks() -> np.ndarray:
        variances = rough_variances(batch.y, system, batch.lengths)
        return variances.later + variances.noise

    if batch.y.dtype == torch.float32:
        check_noise(batch.y, noise_variances(system), with_shocks)


def _is_vague(y: Tensor, system: F.LinearGaussian, lengths: Tensor, dtype: torch.dtype) -> bool:
    """Tell whether covariances in `dtype` would lose digits while the start wears off."""
    if system.initial_mean.shape[-1] == 1 or not hold_values(y):
        return False
    start, later, noise = rough_variances(y, system, lengths)
    return bool(((start > _MOST_CARRIED[dtype] * (later + noise)) & (later + noise > 0)).any())


def _laid_out(system: F.LinearGaussian, batch: Batch) -> F.LinearGaussian:
    """Fill in the offsets, and give each transition operand that varies the axes (B or 1, T)."""
    system, num_steps = with_offsets(system), batch.y.shape[1]
    for name, core in _TRANSITION_AXES.items():
        operand = getattr(system, name)
        steps = operand.shape[:-core]
        if not steps or steps[1:] == (num_steps,):
            continue
        if len(steps) > 2 or steps[-1] not in (1, num_steps):
            raise ValueError(
                f"build_system gave {name} the shape {tuple(operand.shape)}. If it varies, give "
                f"it axes (T,) or (B, T) in front, with T={num_steps}: entry t leads into step t."
            )
        operand = operand if len(steps) == 2 else operand[None]
        system = system._replace(**{name: operand.expand(-1, num_steps, *operand.shape[2:])})
    return system


def _widened(system: F.LinearGaussian) -> F.LinearGaussian:
    return tree_map(widen, system)


def continued(system: F.LinearGaussian, mean: Tensor, cov: Tensor) -> F.LinearGaussian:
    """Start a system one transition after the given filtered state."""
    operands = ((getattr(system, name), core) for name, core in _TRANSITION_AXES.items())
    matrix, noise, offset = (x[:, 0] if x.ndim > core else x for x, core in operands)
    # Going through a factor keeps the result a covariance, whatever the rounding.
    factor = matrix @ _factor(cov)
    return system._replace(
        initial_mean=apply(matrix, mean) + offset, initial_cov=factor @ factor.mT + noise
    )


def _factor(cov: Tensor) -> Tensor:
    """Return `psd_cholesky(cov)`, by LAPACK if that would keep every pivot."""
    if cov.is_cpu and readable(cov) and cov.element_size() >= 4:
        factor, status = torch.linalg.cholesky_ex(cov)
        least = 4 * torch.finfo(cov.dtype).eps ** 0.5 * cov.detach().diagonal(0, -2, -1)
        if not status.any() and (factor.detach().diagonal(0, -2, -1).square() > least).all():
            return factor
    return psd_cholesky(cov)


def _perturbed(mean: Tensor, cov: Tensor | F.Diagonal, shape: tuple[int, ...]) -> Tensor:
    if isinstance(cov, F.Diagonal):
        noisy = cov.variances > 0  # the square root has no derivative at 0
        scale = cov.variances.where(noisy, 1.0).sqrt() * noisy
        return mean + scale * scale.new_empty(*shape, scale.shape[-1]).normal_()
    noise = torch.randn(*shape, cov.shape[-1], dtype=cov.dtype, device=cov.device)
    return mean + apply(psd_cholesky(cov), noise)
