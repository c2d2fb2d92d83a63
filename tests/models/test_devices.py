"""On an accelerator, every model stays on the device and never waits for it in a time loop."""

import copy
from collections import Counter

import pytest
import torch
from torch.distributions import Normal, Uniform
from torch.testing import assert_close

from tests.accelerator import DEVICE, Accelerator
from tests.models.families import all_families, over
from torchssm import LinearGaussianSSM, MarkovChain, ParticleFilter, StateSpaceModel
from torchssm.filters import CollapseWarning, OptimalProposal
from torchssm.filters._gaussian.base import GaussianFilter

VERBS = ("forward", "filter", "smooth", "decode", "impute", "sample_posterior", "sample")
# These have all the loops between them. The others differ in their parts, which two verbs reach.
THOROUGH = (
    *("gaussian-full", "lag-table", "linear-inputs", "factorial", "switching-hmm", "classifier"),
    *("semi-markov-poisson", "particle-driven", "particle-discrete", "deep-markov"),
)
# The exceptions, as docs/layers.md lists them.
TABLES = ("lag-table", "lag-table-2", "markov-chain")
WAITING = {
    *((name, "impute") for name in TABLES),
    ("classifier", "filter"),
    ("classifier-mixed", "filter"),
    ("von-mises", "sample"),  # torch's rejection sampler waits once a round, whatever T is
}


def run(model, verb, y, conditions, num_steps):
    """Call a verb on ragged data with gaps, and return its result and the waits that it took."""
    with Accelerator() as accelerator:
        y = y[:, :num_steps].to(DEVICE)
        conditions = {name: x[:, :num_steps].to(DEVICE) for name, x in conditions.items()}
        if verb == "sample":
            torch.manual_seed(0)  # so that a classifier draws the same class at each length
            result = model.sample(num_steps, **conditions)
        else:
            with torch.set_grad_enabled(verb == "forward"):
                result = getattr(model, verb)(y, [num_steps, num_steps - 1], **conditions)
        if verb == "forward":
            result.sum().backward()
        fields = [x for x in (result if isinstance(result, tuple) else [result]) if x is not None]
        assert all(field.device == DEVICE for field in fields), verb
        return [field.detach().cpu() for field in fields], Counter(accelerator.waits)


def on_device(model):
    model = copy.deepcopy(model)
    with Accelerator():
        return model.to(DEVICE)


@over(all_families())
def test_no_stray_tensor_and_no_wait_in_a_time_loop(family):
    model, short = family.model(), max(family.shortest + 1, 3)
    if model.is_stochastic:
        model.num_particles = 8
    y, conditions = family.simulate(model, 2, short + 1)
    y[0, 1, 0] = y[0, -1, 0] = torch.nan
    if family.timed:  # The work of discretising follows the longest gap.
        conditions["times"] = torch.arange(short + 1.0).expand(2, -1)
    moved = on_device(model)
    if isinstance(model, GaussianFilter):  # Its points are copied over once, at their first use.
        run(moved, "filter", y, conditions, 2)
    for verb in VERBS if family.name in THOROUGH else ("forward", "sample"):
        if verb in family.lacks or (verb == "sample" and family.shortest > 1):
            continue
        found, waits = run(moved, verb, y, conditions, short + 1)
        if (family.name, verb) not in WAITING:
            assert not waits - run(moved, verb, y, conditions, short)[1], verb
        if verb == "forward" and not model.is_stochastic:
            assert_close(found[0], model(y, [short + 1, short], **conditions))


def random_walk(emission, **options):
    def start(time):
        return Normal(torch.zeros_like(time), 1.0)

    def moved(x):
        return Normal(x, torch.ones_like(x))

    model = StateSpaceModel(start, moved, emission)
    model.register_buffer("anchor", torch.zeros((), dtype=torch.float64))
    return ParticleFilter(model, **options)


def noisy(x):
    return Normal(x, torch.full_like(x, 0.5))


WALK = torch.tensor([[0.3, 1.0, torch.nan, 2.1, 1.5], [-1.0, -0.2, 0.4, 0.0, 0.9]])[..., None]


@pytest.mark.parametrize(
    "options",
    [
        {"resampler": "residual", "smoother": "fixed_lag"},
        {"auxiliary": True, "resampler": "stratified", "smoother": "ancestral"},
        {"proposal": OptimalProposal(), "auxiliary": True},
        {"gradient": "soft", "resampler": "multinomial", "ess_threshold": 1},
    ],
    ids=["residual", "auxiliary", "optimal", "soft"],
)
def test_particle_options_agree_with_the_kalman_smoother_without_waiting(options):
    exact = LinearGaussianSSM.from_parameters([0.0], [[1.0]], [[1.0]], [[1.0]], [[1.0]], [[0.25]])
    expected = exact.double().smooth(WALK, [5, 4])
    model = on_device(random_walk(noisy, num_particles=10_000, **options))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        (mean, _, total, _), waits = run(model, "smooth", WALK, {}, 5)
        assert not waits - run(model, "smooth", WALK, {}, 3)[1]
    assert_close(total, expected.log_likelihood, atol=0.1, rtol=0)
    assert_close(mean, expected.mean, atol=0.1, rtol=0)


def test_deferred_checks_still_name_the_step():
    def broken(x, time):
        return Normal(x, 2.5 - time)

    with pytest.raises(ValueError, match="weight is not a finite number in sequence 0 by step 3"):
        run(on_device(random_walk(broken, num_particles=8)), "filter", WALK, {}, 5)

    y = WALK.clone()
    y[1, 2] = 1e3
    model = on_device(random_walk(lambda x: Uniform(x - 50, x + 50), num_particles=8))
    with pytest.warns(CollapseWarning, match="sequence 1, step 2"):
        (_, _, total, _), _ = run(model, "filter", y, {}, 5)
    assert total[0].isfinite()
    assert total[1] == -torch.inf


def test_a_table_draws_as_it_does_on_the_cpu():
    chain = MarkovChain(2, order=1)
    chain.probs = [[0.9, 0.1], [0.4, 0.6]]
    moved = on_device(chain)
    with Accelerator():
        y = moved.sample(2, num_samples=20_000, seed=0).y[..., 0].cpu()
    shares = (2 * y[:, 0] + y[:, 1]).bincount() / len(y)
    # The unknown lag before the first symbol is uniform.
    expected = chain.probs.mean(0)[:, None] * chain.probs
    assert_close(shares, expected.flatten(), atol=0.015, rtol=0)


def test_the_pretend_device_notices_faults():
    with Accelerator() as accelerator:
        x = torch.ones(3, device=DEVICE)
        with pytest.raises(RuntimeError, match="host tensor"):
            x + torch.arange(3)
        assert not accelerator.waits
        for wait in (x.sum().item, x.tolist, x.nonzero, lambda: x[x > 0]):
            accelerator.waits.clear()
            wait()
            assert accelerator.waits
