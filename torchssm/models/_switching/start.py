"""Starting values for a switching linear model, from two models that are quick to fit.

An autoregressive HMM guesses the regimes, and plain linear systems, the pilots, give each its
parameters.
"""

import copy
from typing import cast

import torch
from torch import Tensor

from torchssm._core import Batch, standardized
from torchssm.emissions import Autoregressive
from torchssm.emissions.internal import has_lags
from torchssm.models._discrete.clustering import never_empty
from torchssm.models._discrete.hmm import HMM
from torchssm.models._linear.linear_gaussian import LinearGaussianSSM
from torchssm.models._linear.state_guess import filled_forward
from torchssm.models._linear.statistics import all_moments
from torchssm.models._protocol.verbs import SequenceModel
from torchssm.parameters import Constrained, Covariance, Real
from torchssm.parameters.internal import STRUCTURES, all_fixed, holding, inflate

_GUESSES, _EM_STEPS, _MOST_LAGS = 3, 10, 4
_LEAST_STEPS = 5  # for each coefficient of a regression


def start_switching(model: SequenceModel, batch: Batch, attempt: int, separate: bool) -> None:
    """Start a `SwitchingLinearModel`. `separate` says that each regime has a chain of its own."""
    batch = batch.replace(state=None)
    if all_fixed(model):  # Only units and floors are left to set, and they need no regimes.
        _take(model, [_pilot(model, batch, None, attempt)] * model.num_states)
        return
    _start_from(model, batch, _guess_regimes(model, batch, attempt, _MOST_LAGS), attempt, separate)
    if separate:
        _try_levels(model, batch, attempt)
    if any(p.fixed and p.is_set for p in _own(model).values()):
        # Fixed values may already say which regime is which; the guess must follow them.
        _start_from(model, batch, model.smooth_batch(batch).probs, attempt, separate)


def _try_levels(model: SequenceModel, batch: Batch, attempt: int) -> None:
    """Start again from a guess with no lags, and keep the likelier start.

    Where chains lie far apart, a guess with lags tells jumps from calm steps instead.
    """
    values, score = (
        copy.deepcopy(model.state_dict()),
        model.filter_batch(batch)[0].log_likelihood.sum(),
    )
    _start_from(model, batch, _guess_regimes(model, batch, attempt, 0), attempt, separate=True)
    if not model.filter_batch(batch)[0].log_likelihood.sum() > score:
        model.load_state_dict(values)


def _guess_regimes(model: SequenceModel, batch: Batch, attempt: int, most_lags: int) -> Tensor:
    """Return the probabilities (B, T, K) under the likeliest of a few autoregressive HMMs."""
    chain = None if model.order else model.transitions  # its lags would not be these columns
    if model.obs_dim > (width := 2 * model.state_dim + 4):
        y = standardized(filled_forward(batch))
        y = y @ torch.svd_lowrank(y[batch.valid], q=min(width, int(batch.lengths.sum())))[2]
        batch = batch.replace(y=y.where(batch.observed.any(-1, keepdim=True), torch.nan))
    count, dim = model.num_states, batch.y.shape[2]
    order = min(-(-model.state_dim // dim) + 1 - attempt % 2, most_lags)
    while order and has_lags(batch, order).sum() < _LEAST_STEPS * count * (order * dim + 1):
        order -= 1
    guesses = []
    for index in range(_GUESSES):
        emission = Autoregressive(count, dim, order, _input_dim(model)).to(batch.y)
        hmm = HMM(emission, copy.deepcopy(chain))
        guesses.append(_fitted(hmm, batch, _GUESSES * attempt + index).smooth_batch(batch))
    return max(guesses, key=lambda guess: float(guess.log_likelihood.sum())).probs


def _start_from(
    model: SequenceModel, batch: Batch, probs: Tensor, attempt: int, separate: bool
) -> None:
    weights = never_empty(probs, batch.valid)
    model.transitions.initialize(batch, weights)
    regimes, pooled = range(model.num_states), None
    if model.shared_emission or not separate:
        pooled = _pilot(model, batch, None, attempt)
    if pooled is None or separate:
        pilots = [_pilot(model, _shown(batch, probs, k), k, attempt, pooled) for k in regimes]
    else:
        plain = _plain(model, batch)
        posterior, pilots = pooled.smooth_batch(plain), [copy.deepcopy(pooled) for _ in regimes]
        for k, pilot in enumerate(pilots):
            # There are too few first steps to share out.
            start = map(pilot.constrained, ("initial_mean", "initial_cov"))
            with holding([*_impose(model, pilot, k, pooled), *start]):
                pilot.maximize(
                    all_moments(plain, pilot.build_system(plain), posterior, weights[..., k])
                )
    _take(model, pilots)


def _shown(batch: Batch, probs: Tensor, regime: int) -> Batch:
    """Keep only the steps that show one chain, unless these are too few to learn from."""
    y = batch.y.where((probs.argmax(-1) == regime)[..., None], torch.nan)
    return batch.replace(y=y) if (~y.isnan()).sum((0, 1)).min() >= 2 * _LEAST_STEPS else batch


def _pilot(
    model: SequenceModel,
    batch: Batch,
    regime: int | None,
    attempt: int,
    pooled: LinearGaussianSSM | None = None,
) -> LinearGaussianSSM:
    """Fit one linear system, for a regime or for all at once."""
    names: dict[type, str] = {kind: name for name, kind in STRUCTURES.items()}
    own = _own(model)
    is_free = not (own["transition"].fixed or cast(Real, own["transition"]).pinned.any())
    pilot = LinearGaussianSSM(
        model.state_dim,
        model.obs_dim,
        _input_dim(model),
        transition_covariance=names[type(own["transition_cov"])],
        observation_covariance=names[type(own["observation_cov"])],
        stable=regime is not None and is_free,  # a chain must not explode while it is unseen
        variance_floor=model.variance_floor,
    ).to(batch.y)
    with holding(_impose(model, pilot.unfreeze(), regime, pooled)):
        _fitted(pilot, _plain(model, batch), attempt, 0 if all_fixed(model) else _EM_STEPS)
        first = cast(Covariance, pilot.constrained("initial_cov"))
        inflate(first, cast(Covariance, pilot.constrained("transition_cov")).variances())
    return pilot


def _impose(
    model: SequenceModel,
    pilot: LinearGaussianSSM,
    regime: int | None,
    pooled: LinearGaussianSSM | None,
) -> list[Constrained]:
    """Give a pilot the values that it may not choose, and return the parameters to hold."""
    held = []
    for name, parameter in _own(model).items():
        twin, value, pins = pilot.constrained(name), parameter(), getattr(parameter, "pinned", None)
        is_shared = twin.shape == parameter.shape
        if not is_shared:
            value = value.mean(0) if regime is None else value[regime]
            pins = None if pins is None else pins.all(0) if regime is None else pins[regime]
        if parameter.fixed or (is_shared and pooled is not None):
            twin.assign(getattr(pooled, name) if is_shared and pooled is not None else value, name)
            held.append(twin)
        elif pins is not None and pins.any():
            twin.assign(value.where(pins, twin()), name)
            pilot.freeze(name, where=pins)
    return held


def _take(model: SequenceModel, pilots: list[LinearGaussianSSM]) -> None:
    """Copy the pilots' values, units and floors."""
    for name, parameter in _own(model).items():
        twins = [pilot.constrained(name) for pilot in pilots]
        is_shared = twins[0].shape == parameter.shape
        pick = 0 if is_shared else slice(None)
        if isinstance(parameter, Real):
            units = (torch.stack([t.get_buffer(key) for t in twins]) for key in ("unit", "origin"))
            parameter.set_units(*(stacked[pick] for stacked in units))
        elif isinstance(parameter, Covariance):
            floors = torch.stack([twin.get_buffer("floor") for twin in twins])
            parameter.set_floor(floors[pick].square())
        parameter.update(torch.stack([twin() for twin in twins])[pick])


def _fitted(
    model: SequenceModel, batch: Batch, attempt: int, steps: int = _EM_STEPS
) -> SequenceModel:
    model.initialize_batch(batch, attempt)
    for _ in range(steps):
        for part, statistics in model.expect_batch(batch).statistics:
            if statistics is not None:
                part.maximize(statistics)
    return model


def _own(model: SequenceModel) -> dict[str, Constrained]:
    return {name: parameter for name, parameter in model.named_constrained() if "." not in name}


def _input_dim(model: SequenceModel) -> int:
    """Count the inputs that the linear systems read; the switch may read some that they do not."""
    return (model.input_dim or 0) if "transition_input" in _own(model) else 0


def _plain(model: SequenceModel, batch: Batch) -> Batch:
    """Drop inputs that only the switch reads."""
    return batch if _input_dim(model) else batch.replace(inputs=None)
