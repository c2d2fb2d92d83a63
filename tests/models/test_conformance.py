"""Every model answers every verb in the same way."""

import copy
import functools
import itertools
import pickle

import pytest
import torch
from torch.func import functional_call
from torch.testing import assert_close

import torchssm
from tests.models.families import all_families, over
from tests.oracles_hmm import by_enumeration
from torchssm import HMM, ParticleFilter, StateSpaceModel

FAMILIES = all_families()
RANDOM = [family for family in FAMILIES if family.tolerance]
LENGTHS = torch.tensor([7, 4, 1])
DRAWN = ("sample.", "sample_posterior", "forecast.mean")  # differ with the dtype and the batch
# A seed gives a random engine's filter the same noise in both dtypes, but not its smoother.
REDRAWN = ("smooth.mean", "smooth.cov", "smooth.probs", "decode.cov", "impute")


def offering(*verbs):
    return over([family for family in FAMILIES if set(verbs) <= set(family.verbs)])


@functools.cache
def simulated(family, size, num_steps):
    return family.simulate(family.model(), size, num_steps)


def setting(family, size=3, num_steps=7, gaps=True):
    model, (y, conditions) = family.model(), copy.deepcopy(simulated(family, size, num_steps))
    if gaps:
        y[0, 2], y[1, 0], y[0, -2, 0], y[1, 3, -1] = (torch.nan,) * 4
    return model, y, conditions


def pick(conditions, *index):
    return {name: value[index] for name, value in conditions.items()}


def fields(result, prefix=""):
    """A record's tensors, less the sample size and the members, which describe one run alone."""
    if isinstance(result, torch.Tensor):
        return {prefix: result}
    return {
        f"{prefix}.{name}": field
        for name, field in result._asdict().items()
        if isinstance(field, torch.Tensor) and name not in ("ess", "members")
    }


def tensors(result):
    return list(fields(result).values())


def with_few_draws(model, draws=16):
    """For checks that hold however large the Monte Carlo error is."""
    for count in ("num_particles", "num_members", "num_samples"):
        if hasattr(model, count):
            setattr(model, count, draws)
    return model


def repeatable_verbs(family):
    verbs = ["forward", "filter", "smooth", "impute"] + ([] if family.tolerance else ["decode"])
    return [verb for verb in verbs if verb in family.verbs]


def agree(family, actual, expected, **tolerances):
    """Equal to rounding, or for a stochastic model to its Monte Carlo error."""
    if family.tolerance:
        tolerances |= {"rtol": 0, "atol": family.tolerance}
    assert_close(actual, expected, **tolerances)


class Calls:
    """Each verb's call on a ragged batch of two with gaps, or on its shorter sequence alone."""

    def __init__(self, family, batched):
        _, y, conditions = setting(family, gaps=False)
        y[0, 0], y[0, 3, -1], y[1, 1, 0] = (torch.nan,) * 3
        data = {"y": y, **conditions}
        for value in data.values():
            value[1, 3] = torch.nan
        rows, self.count = (slice(2), 2) if batched else (1, None)
        self.family, self.next = family, pick(data, rows, 4)
        self.past = pick(data, rows, slice(4 if batched else 3))
        self.past |= {"lengths": [4, 3] if batched else None, "seed": 0}
        self.first, self.future = pick(data, rows, 0), pick(data, rows, slice(4, 5))
        self.opening = pick(conditions, rows, slice(3))

    def __call__(self, model, verbs=None):
        """Return the tensors of the answers, under names such as "filter.mean"."""
        found = {}
        for verb in self.family.verbs if verbs is None else verbs:
            for name, result in self.results(model, verb).items():
                found |= fields(result, name)
        return found

    def results(self, model, verb):
        if verb == "initialize":  # It changes the model, so it has a test of its own.
            return {}
        if verb == "step":
            return {verb: model.step(**self.first, seed=0)[0]}
        if verb == "advance":
            filtered, state = model.advance(**self.past)
            # The seed of the past would repeat the draws that made the state, and bias the step.
            return {verb: filtered, "next": model.step(**self.next, state=state, seed=1)[0]}
        if verb == "sample":
            count = None if self.opening else self.count
            return {verb: model.sample(3, **self.opening, num_samples=count, seed=0)}
        if verb == "forecast":
            ahead = {f"future_{name}": x for name, x in self.future.items() if name != "y"}
            forecast = model.forecast(horizon=1, **self.past, **ahead, num_samples=2)
            score = forecast.log_prob(self.future["y"])
            return {"forecast.mean": forecast.mean, "forecast.log_prob": score}
        return {verb: getattr(model, verb)(**self.past)}


def assert_sound(family, answers, dtype):
    for name, value in answers.items():
        assert value.dtype in (dtype, torch.int64, torch.bool), name
        is_unknown = family.shortest > 1 and name in ("filter.cov", "advance.cov", "step.cov")
        assert (value.isfinite() | (value.isposinf() & is_unknown)).all(), name


def shorter_sequence(together, alone):
    """Cut it out of a batch's answers, which must be blank past its end."""
    cut = {}
    for name, part in alone.items():
        whole = together[name]
        assert len(whole) == 2, name
        cut[name] = whole[1, : len(part)] if part.ndim else whole[1]
        assert cut[name].shape == part.shape, name
        if part.ndim:
            assert (whole[1, len(part) :] == (0 if part.is_floating_point() else -1)).all(), name
    return cut


def undrawn(answers, drawn=DRAWN):
    kept = {name: value for name, value in answers.items() if not name.startswith(drawn)}
    assert kept
    return kept


@functools.cache
def reference(family):
    """A family's answers to every verb on the ragged batch in float64."""
    return Calls(family, batched=True)(with_few_draws(family.model()))


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@over(FAMILIES, quick=[family.name for family in FAMILIES])
def test_every_verb_on_a_batch_and_on_one_sequence(family):
    """The repeatable verbs meet single sequences in `test_ragged_batch_equals_one_by_one`."""
    together = reference(family)
    others = [verb for verb in family.verbs if verb not in repeatable_verbs(family)]
    alone = Calls(family, batched=False)(with_few_draws(family.model()), others)
    for answers in (together, alone):
        assert_sound(family, answers, torch.float64)
    cut = shorter_sequence(together, alone)
    if not family.tolerance:  # A random engine needs many draws for this, and has its own test.
        assert_close(undrawn(alone), undrawn(cut))
    for name in (name for name in together if name.startswith("advance.")):
        assert torch.equal(together[name], together[name.replace("advance", "filter")]), name


@over(FAMILIES)
def test_every_verb_in_float32_follows_float64_and_ignores_autocast(family):
    model, ragged = with_few_draws(family.model()).float(), Calls(family, batched=True)
    together, alone = ragged(model), Calls(family, batched=False)(model)
    close = functools.partial(assert_close, rtol=1e-4, atol=1e-4, check_dtype=False)
    for answers in (together, alone):
        assert_sound(family, answers, torch.float32)
    drawn, cut = DRAWN + (REDRAWN if family.tolerance else ()), shorter_sequence(together, alone)
    close(undrawn(together, drawn), undrawn(reference(family), drawn))
    if not family.tolerance:
        close(undrawn(alone), undrawn(cut))
    with torch.autocast("cpu", dtype=torch.bfloat16):
        cast = ragged(model, repeatable_verbs(family))
    assert_close(cast, {name: together[name] for name in cast})


@over(FAMILIES)
def test_every_verb_survives_state_dict_saving_deepcopy_and_pickle(family, tmp_path):
    """Each copy is made from the one before, so the last shows what any of them lost."""
    expected = reference(family)
    model, calls = with_few_draws(family.model(seed=1)), Calls(family, batched=True)
    model.load_state_dict(family.model().state_dict())
    assert torch.equal(model(**calls.past), expected["forward"])
    model.metadata["family"] = family.name
    torchssm.save(model, tmp_path / "model.safetensors")
    loaded = torchssm.load(tmp_path / "model.safetensors", family.instance_to_load_into())
    assert (repr(loaded), loaded.metadata) == (repr(model), model.metadata)
    assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
    # It is copied after use, with whatever it has cached.
    assert torch.equal(loaded(**calls.past), expected["forward"])
    last = pickle.loads(pickle.dumps(copy.deepcopy(loaded)))
    assert_close(calls(last), expected, rtol=0, atol=0)


def estimates(family, batched, dtype):
    """A random engine's answers with all its draws, less those that are one draw themselves."""
    model, calls = family.model().to(dtype), Calls(family, batched)
    if not isinstance(model, ParticleFilter):
        return undrawn(calls(model))
    answers = calls(model, [verb for verb in family.verbs if verb != "decode"])
    # Decoding is quadratic in the particles. With fewer, its score settles, if not its path.
    path = calls(with_few_draws(model, 500), ["decode"])
    return undrawn(answers) | {"decode.log_prob": path["decode.log_prob"]}


@over(RANDOM)
@torch.no_grad()
def test_a_random_engine_answers_alike_in_a_batch_alone_and_in_float32(family):
    """To the row's Monte Carlo tolerance, or to half of an answer's size where that is less."""
    wide = estimates(family, True, torch.float64)
    pairs = [(estimates(family, True, torch.float32), wide)]
    for dtype in (torch.float64, torch.float32):
        alone = estimates(family, False, dtype)
        pairs.append((alone, shorter_sequence(wide, alone)))
    for found, expected in pairs:
        for name, value in expected.items():
            bound = min(family.tolerance, value.abs().max().item() / 2)
            assert_close({name: found[name]}, {name: value}, rtol=0, atol=bound, check_dtype=False)


@over(FAMILIES)
def test_one_sequence_starts_a_model_in_float32(family):
    _, y, conditions = setting(family)
    model, y, given = with_few_draws(family.new().float()), y[1], pick(conditions, 1)
    before = copy.deepcopy(model.state_dict())
    assert model.initialize(y, **given) is model
    assert_sound(family, {"forward": model(y, **given)}, torch.float32)
    if not isinstance(getattr(model, "model", None), StateSpaceModel):  # These need have no start.
        assert not all(torch.equal(before[key], x) for key, x in model.state_dict().items())


@over(RANDOM)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_ragged_batch_starts_a_random_engine(family, dtype):
    """The other models are held to more, by the test of EM."""
    model, ragged = with_few_draws(family.new().to(dtype)), Calls(family, batched=True)
    assert_sound(family, ragged(model.initialize(**ragged.past), ["decode"]), dtype)


@over(FAMILIES)
def test_ragged_batch_equals_one_by_one(family):
    model, y, conditions = setting(family)
    lengths = LENGTHS.clamp(min=family.shortest)
    padding = torch.arange(7) >= lengths[:, None]
    for value in (y, *conditions.values()):
        value[padding] = torch.nan
    for verb in repeatable_verbs(family):
        together = tensors(getattr(model, verb)(y, lengths, **conditions))
        for index, length in enumerate(lengths):
            alone = getattr(model, verb)(
                y[index, :length], **pick(conditions, index, slice(length))
            )
            for whole, part in zip(together, tensors(alone), strict=True):
                agree(family, whole[index, : len(part)] if part.ndim else whole[index], part)


@over(FAMILIES)
@torch.no_grad()
def test_lists_arrays_and_extra_batch_axes(family):
    model, y, conditions = setting(family)
    expected = model(y, LENGTHS, **conditions)
    ragged = {
        name: [row[:length].numpy() for row, length in zip(value, LENGTHS, strict=True)]
        for name, value in {"y": y, **conditions}.items()
    }
    agree(family, model(**ragged), expected)
    stacked = model(y.expand(2, *y.shape), LENGTHS.expand(2, 3), **conditions)
    agree(family, stacked, expected.expand(2, 3))


@over(FAMILIES)
def test_gradients_are_right_with_gaps_and_padding(family):
    model, y, conditions = setting(family)
    y[1, 4:] = torch.nan
    if model.is_stochastic:
        if hasattr(model.filter(y, **conditions), "probs"):
            pytest.skip("An estimate from discrete draws has no slope to compare with.")
        # Only this gradient is the slope of one seeded run, between changes of ancestor.
        model.gradient, model.num_particles, conditions["seed"] = "drop", 8, 0
        if hasattr(model, "num_samples"):
            model.num_samples = 8
    if family.bound:  # Its gradient is exact only once the sweeps have converged.
        model.sweep_tol = 1e-10
    names, values = zip(
        *((n, p) for n, p in model.named_parameters() if p.requires_grad), strict=True
    )

    def log_likelihood(*values):
        return functional_call(
            model, dict(zip(names, values, strict=True)), (y, LENGTHS), conditions
        )

    assert torch.autograd.gradcheck(log_likelihood, values, fast_mode=True)


@over(FAMILIES)
def test_step_equals_filter_so_nothing_looks_ahead(family):
    model, y, conditions = setting(family)
    filtered, state, steps = model.filter(y, **conditions), None, []
    for t in range(7):
        out, state = model.step(y[:, t], state, **pick(conditions, slice(None), t))
        steps.append(tensors(out))
    for whole, parts in zip(tensors(filtered), zip(*steps, strict=True), strict=True):
        agree(family, torch.stack(parts, 1) if whole.ndim > 1 else sum(parts), whole)
    if not family.bound:
        agree(family, filtered.log_likelihood, model(y, **conditions))


@over(FAMILIES)
def test_windows_with_carried_state_add_up(family):
    model, y, conditions = setting(family)
    score = (lambda *a, **k: model.filter(*a, **k).log_likelihood) if family.bound else model
    first, state = model.advance(y[:, :4], **pick(conditions, slice(None), slice(4)))
    rest = score(y[:, 4:], **pick(conditions, slice(None), slice(4, None)), state=state)
    agree(family, first.log_likelihood + rest, score(y, **conditions))


@offering("forecast")
def test_forecast_agrees_with_likelihood_and_with_its_own_samples(family):
    model, y, conditions = setting(family, gaps=False)
    past = pick(conditions, slice(None), slice(5))
    future = {f"future_{name}": value[:, 5:] for name, value in conditions.items()}
    with torch.no_grad():
        forecast = model.forecast(y[:, :5], 2, **past, **future, num_samples=4000, seed=0)
        if family.bound:
            state = model.advance(y[:, :5], **past)[1]
            gain = model(y[:, 5:], **pick(conditions, slice(None), slice(5, None)), state=state)
        else:
            gain = model(y, **conditions) - model(y[:, :5], **past)
        agree(family, forecast.log_prob(y[:, 5:]), gain)
        draws = forecast.sample(4000, seed=1).double()
        assert draws.shape == (4000, *y[:, 5:].shape)
        assert ((draws.mean(0) - forecast.mean).abs() <= 0.12 * forecast.variance.sqrt()).all()
        assert_close(draws.var(0), forecast.variance, rtol=0.35, atol=0.01)
        for level, quantile in zip((0.1, 0.8), forecast.quantile([0.1, 0.8]), strict=True):
            assert ((draws <= quantile).double().mean(0) > level - 0.045).all()
            assert ((draws < quantile).double().mean(0) < level + 0.045).all()


@offering("sample_posterior", "smooth")
def test_posterior_samples_average_to_the_smoother(family):
    model, y, conditions = setting(family)
    smoothed = model.smooth(y, **conditions)
    paths = model.sample_posterior(y, **conditions, num_samples=4000, seed=0)
    if paths.is_floating_point():
        errors = (paths.mean(0) - smoothed.mean).abs()
        assert (errors <= 0.08 * smoothed.cov.diagonal(dim1=-2, dim2=-1).sqrt() + 1e-7).all()
    else:
        shares = (paths[..., None] == torch.arange(smoothed.probs.shape[-1])).double().mean(0)
        assert_close(shares, smoothed.probs, rtol=0, atol=0.04)


@offering("impute")
def test_impute_fills_only_the_gaps(family):
    model, y, conditions = setting(family)
    filled = with_few_draws(model).impute(y, **conditions)
    assert filled.isfinite().all()
    assert torch.equal(filled[~y.isnan()], y[~y.isnan()])


@offering("sample")
def test_seeds_repeat_and_spare_the_global_generator(family):
    model, before = family.model(), torch.get_rng_state()
    draws = [family.simulate(model, 2, 20, seed)[0] for seed in (1, 1, 2)]
    assert torch.equal(draws[0], draws[1])
    assert not torch.equal(draws[0], draws[2])
    assert torch.equal(before, torch.get_rng_state())


@over([family for family in FAMILIES if family.lacks])
def test_a_verb_it_lacks_says_so(family):
    model, y, conditions = setting(family)
    for verb in family.lacks:
        arguments = {"sample": (7,), "forecast": (y, 2)}.get(verb, (y,))
        with pytest.raises(NotImplementedError, match="cannot"):
            getattr(model, verb)(*arguments, **conditions)


@over([family for family in FAMILIES if family.shortest > 1])
def test_a_diffuse_start_refuses_to_be_sampled(family):
    model, _, conditions = setting(family)
    with pytest.raises(ValueError, match="diffuse start is no distribution"):
        model.sample(7, **conditions)


@over([family for family in FAMILIES if type(family.new()) is HMM])
def test_hmm_equals_path_enumeration(family):
    model, y, conditions = setting(family, num_steps=5)
    for index in range(2):
        given = pick(conditions, index)
        exact = by_enumeration(model, y[index], **given)
        assert_close(model(y[index], **given), exact.log_likelihood, rtol=0, atol=1e-9)
        assert_close(model.smooth(y[index], **given).probs, exact.probs, rtol=0, atol=1e-9)
        assert_close(
            model.decode(y[index], **given).log_prob, exact.scores.max(), rtol=0, atol=1e-9
        )


@over([family for family in FAMILIES if not family.tolerance])
def test_em_never_decreases(family):
    lengths, max_iter = ([8, 5, 3], 2) if family.slow else ([40, 25, 9], 8)
    _, y, conditions = setting(family, num_steps=lengths[0])
    y[torch.rand(y.shape, generator=torch.Generator().manual_seed(0)) < 0.1] = torch.nan
    model, lengths = family.new(), torch.tensor(lengths)
    result = torchssm.fit(model, y, lengths, **conditions, max_iter=max_iter, tol=0, seed=0)
    assert all(after >= before - 1e-8 for before, after in itertools.pairwise(result.history))
    start = family.new().initialize(y, lengths, **conditions, seed=0).eval()
    assert result.history[-1] > start(y, lengths, **conditions).sum() + start.log_prior()
    total = model.eval()(y, lengths, **conditions).sum()
    if family.bound:  # EM also tries its last approximation, which a fresh search may not match.
        assert result.log_likelihood >= total.item() - 1e-8
    else:
        assert result.log_likelihood == pytest.approx(total.item(), abs=1e-8)


@over([family for family in FAMILIES if family.truth], quick=("gaussian-full", "linear-inputs"))
def test_fit_recovers_the_model_behind_its_samples(family):
    """States and bases are arbitrary, so closeness is judged on fresh data, in nats a step."""
    truth, model = family.new(), family.new(seed=1)
    family.truth(truth)
    y, conditions = family.simulate(truth.eval(), 40, 50)
    torchssm.fit(model, y, **conditions, max_iter=60, tol=0.02, restarts=2, seed=0)
    fresh, conditions = family.simulate(truth, 40, 50, seed=1)
    gap = (truth(fresh, **conditions) - model.eval()(fresh, **conditions)).sum() / 2000
    assert abs(gap) < 0.02
