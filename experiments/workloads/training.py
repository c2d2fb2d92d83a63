"""Whole training steps of an HMM: one iteration of EM, or the value and gradient of a layer.

torchssm's iteration is a whole call of `fit`, which also checks the data and takes a second E-step
to score the result.
"""

import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

import torchssm
from torchssm import HMM, emissions
from torchssm.parameters.internal import perturb
from workloads import common
from workloads.common import Contender, Run

NUM_SYMBOLS = 20


class Training(NamedTuple):
    y: np.ndarray  # (B, T, D)
    lengths: np.ndarray | None
    model: HMM  # the starting values, which no contender changes
    step: str  # "em" or "gradient"


def training(
    step: str,
    emission: str,
    batch: int,
    steps: int,
    states: int,
    dim: int,
    missing: float = 0.0,
    ragged: bool = False,
) -> Training:
    """Draw data from one model, and start from a model nearby."""
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    model = HMM(_emission(emission, states, dim)).double()
    model.transitions.initial = rng.dirichlet(np.ones(states))
    model.transitions.matrix = (np.eye(states) + rng.dirichlet(np.ones(states), states)) / 2
    with torch.no_grad():
        y = model.sample(steps, num_samples=batch).y.double().numpy()
    for _, parameter in model.named_constrained():
        perturb(parameter, 0.1)
    y[rng.random(y.shape) < missing] = np.nan
    lengths = common.ragged_lengths(rng, batch, steps) if ragged else None
    if step == "gradient":
        y, model = y.astype(np.float32), model.float()
    return Training(y, lengths, model, step)


def _emission(name: str, states: int, dim: int) -> emissions.Emission:
    if name == "categorical":
        return emissions.Categorical(states, NUM_SYMBOLS, dim)
    if name == "poisson":
        return emissions.Poisson(states, dim)
    return emissions.Gaussian(states, dim, name)


def _values(model: HMM) -> dict[str, np.ndarray]:
    return {name.split(".")[-1]: value.detach().numpy() for name, value in model.named_values()}


def torchssm_step(problem: Training) -> Run:
    model = copy.deepcopy(problem.model).to(common.Target.device)
    y, lengths = common.tensor(problem.y), common.optional_tensor(problem.lengths)
    parameters, start = list(model.parameters()), problem.model.state_dict()

    def iteration() -> float:
        model.load_state_dict(start)
        return torchssm.fit(model, y, lengths, max_iter=1, progress=False).log_likelihood

    def gradient() -> torch.Tensor:
        total = model(y, lengths).sum()
        torch.autograd.grad(total, parameters)
        return total.detach()

    return iteration if problem.step == "em" else gradient


def hmmlearn_model(start: HMM, **options: Any) -> Any:
    """Return its Gaussian HMM at the same values, with no prior and its faster recursions."""
    from hmmlearn.hmm import GaussianHMM

    values = _values(start)
    peer = GaussianHMM(
        start.num_states,
        "full",
        covars_prior=0,
        init_params="",
        implementation="scaling",
        **options,
    )
    peer.startprob_, peer.transmat_ = values["initial"], values["matrix"]
    peer.means_, peer.covars_ = values["mean"], values["cov"]
    return peer


def hmmlearn_iteration(problem: Training) -> Run | None:
    if problem.step != "em" or np.isnan(problem.y).any():
        return None
    parts = common.sequences(problem.y, problem.lengths)
    data = np.concatenate(parts), [len(part) for part in parts]
    start = hmmlearn_model(problem.model, n_iter=1)
    return lambda: partial(copy.deepcopy(start).fit(*data).score, *data)


def dynamax_model(start: HMM) -> tuple[Any, Any, Any]:
    """Return its model, with priors too weak to matter, its parameters and their properties."""
    from dynamax import hidden_markov_model as peers

    values, emission = _values(start), start.emission
    sizes = emission.num_states, emission.dim
    flat = {"initial_probs_concentration": 1 + 1e-9, "transition_matrix_concentration": 1 + 1e-9}
    if isinstance(emission, emissions.Categorical):
        peer = peers.CategoricalHMM(*sizes, NUM_SYMBOLS, **flat)
        given = {"emission_probs": values["probs"].reshape(*sizes, -1)}
    elif isinstance(emission, emissions.Poisson):
        peer, given = peers.PoissonHMM(*sizes, **flat), {"emission_rates": values["rate"]}
    elif emission.covariance == "diagonal":
        peer = peers.DiagonalGaussianHMM(*sizes, **flat)
        scales = np.sqrt(values["cov"].diagonal(axis1=1, axis2=2))
        given = {"emission_means": values["mean"], "emission_scale_diags": scales}
    else:
        # Its M-step adds the prior's degrees of freedom, and 2 D + 2, to each state's weight.
        weak = {"emission_prior_concentration": 1e-9, "emission_prior_scale": 1e-9}
        peer = peers.GaussianHMM(*sizes, **flat, **weak)
        given = {"emission_means": values["mean"], "emission_covariances": values["cov"]}
    chain = {"initial_probs": values["initial"], "transition_matrix": values["matrix"]}
    return peer, *peer.initialize(**chain, **given)


def dynamax_layer(problem: Training, autodiff: bool) -> Run | None:
    if problem.step != "gradient" or problem.lengths is not None or np.isnan(problem.y).any():
        return None
    import jax

    jax.config.update("jax_enable_x64", False)
    peer, parameters, _ = dynamax_model(problem.model)
    kind = int if isinstance(problem.model.emission, emissions.Categorical) else problem.y.dtype

    def total(parameters: Any, y: Any) -> Any:
        return jax.vmap(partial(peer.marginal_log_prob, parameters))(y.astype(kind)).sum()

    def expect(parameters: Any, y: Any) -> Any:
        statistics, scores = jax.vmap(partial(peer.e_step, parameters))(y.astype(kind))
        return scores.sum(), statistics

    return common.jitted(jax.value_and_grad(total) if autodiff else expect, parameters, problem.y)


def dynamax_gradient(problem: Training) -> Run | None:
    return dynamax_layer(problem, autodiff=True)


def dynamax_e_step(problem: Training) -> Run | None:
    """The expected statistics give the same gradient, without automatic differentiation."""
    return dynamax_layer(problem, autodiff=False)


def cost(problem: Training) -> common.Cost:
    """The recursions, and two multiply-adds for each term of a density and of its statistics."""
    (batch, steps, dim), emission = problem.y.shape, problem.model.emission
    count = batch * steps if problem.lengths is None else problem.lengths.sum()
    states = emission.num_states
    terms = dim * (dim + 3) / 2 if getattr(emission, "covariance", None) == "full" else dim
    return common.Cost(count * states * (6 * states + 4 * terms), count * problem.y[0, 0].nbytes)


_SIZES = {"batch": 64, "steps": 1000, "states": 8}
_baum_welch = partial(training, "em", "full", **_SIZES, dim=4)
WORKLOADS = {
    "baum-welch": _baum_welch,
    "baum-welch-ragged": partial(_baum_welch, ragged=True),
    "baum-welch-missing": partial(_baum_welch, missing=0.1),
    "layer-gaussian": partial(training, "gradient", "full", **_SIZES, dim=4),
    "layer-diagonal": partial(training, "gradient", "diagonal", **_SIZES, dim=4),
    "layer-categorical": partial(training, "gradient", "categorical", **_SIZES, dim=1),
    "layer-poisson": partial(training, "gradient", "poisson", **_SIZES, dim=4),
}
CONTENDERS = [
    Contender("torchssm", [torchssm_step]),
    Contender("dynamax", [dynamax_gradient, dynamax_e_step]),
    Contender("hmmlearn", [hmmlearn_iteration]),
]
