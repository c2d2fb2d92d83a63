from bisect import bisect_right
from fractions import Fraction
from itertools import accumulate

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchssm.filters._particle import resampling as _resampling
from torchssm.filters._particle.resampling import RESAMPLERS, effective_sample_size, multinomial

every_resampler = pytest.mark.parametrize("name", RESAMPLERS)
quick = settings(max_examples=20, deadline=None, derandomize=True, database=None)
masses = st.lists(st.integers(0, 9), min_size=1, max_size=12).filter(any)
ALMOST_ONE = 1 - 2**-53


@pytest.fixture(autouse=True, scope="module", params=["compiled", "torch"])
def _route(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "torch":
            patch.setattr(_resampling, "is_compiled", lambda _: False)
        yield


def offspring(name, weights, replicates):
    torch.manual_seed(0)
    ancestors = RESAMPLERS[name](weights.expand(replicates, -1))
    return torch.nn.functional.one_hot(ancestors, len(weights)).sum(1).double()


def check_mean_offspring(name, weights, replicates):
    counts, expected = offspring(name, weights, replicates), len(weights) * weights.double()
    multinomial_error = (expected * (1 - weights) / replicates).sqrt()  # the largest of the four
    assert ((counts.mean(0) - expected).abs() <= 4.5 * multinomial_error).all()


@every_resampler
def test_mean_offspring_of_three_particles(name):
    check_mean_offspring(name, torch.tensor([0.5, 0.3, 0.2]), 100_000)


@every_resampler
@quick
@given(masses)
def test_mean_offspring_is_count_times_weight(name, masses):
    check_mean_offspring(name, torch.tensor(masses) / sum(masses), 4000)


@pytest.mark.parametrize(
    ("name", "variances"),
    [
        ("multinomial", [0.75, 0.63, 0.48]),
        ("stratified", [0.25, 0.25 + 0.24, 0.24]),
        ("systematic", [0.25, 0.09, 0.24]),
        ("residual", [0.375, 0.495, 0.42]),  # two draws from (0.25, 0.45, 0.3)
    ],
)
def test_each_scheme_has_its_own_variance(name, variances):
    counts = offspring(name, torch.tensor([0.5, 0.3, 0.2]), 100_000)
    assert counts.var(0).tolist() == pytest.approx(variances, abs=0.012)


@quick
@given(masses)
def test_offspring_bounds(masses):
    weights = torch.tensor(masses, dtype=torch.float64) / sum(masses)
    expected = torch.tensor([len(masses) * mass / sum(masses) for mass in masses])
    assert ((offspring("systematic", weights, 50) - expected).abs() < 1).all()
    assert (offspring("residual", weights, 50) >= expected.floor()).all()


@quick
@given(masses, st.integers(0, 1000))
def test_inversion_matches_rational_arithmetic(masses, seed):
    torch.manual_seed(seed)
    weights, edges = torch.tensor([masses]).double(), list(accumulate(masses))
    points = torch.rand(weights.shape, dtype=torch.float64)
    strata = (torch.arange(len(masses)) + points) / len(masses)
    for invert, where in [(_resampling._invert, points), (_resampling._invert_strata, strata)]:
        exact = [bisect_right(edges, Fraction(point) * edges[-1]) for point in where[0].tolist()]
        assert invert(weights, points)[0].tolist() == exact


@quick
@given(masses, st.sampled_from([0.0, 0.5, ALMOST_ONE]))
def test_points_on_an_edge_never_pick_a_zero_weight(masses, point):
    weights = torch.tensor([[0, *masses, 0]]) / sum(masses)
    points = torch.full(weights.shape, point, dtype=torch.float64)
    for picks in (
        _resampling._invert(weights, points),
        _resampling._invert_strata(weights, points),
        _resampling._invert_strata(weights, points[:, :1]),
    ):
        assert (weights.gather(1, picks) > 0).all()


@pytest.mark.slow
@every_resampler
def test_a_million_float32_particles(name):
    torch.manual_seed(0)
    weights = torch.rand(1, 1_000_000)
    weights[:, ::3] = weights[:, -1000:] = 0
    weights /= weights.sum()
    ancestors = RESAMPLERS[name](weights)
    assert (weights.gather(1, ancestors) > 0).all()
    shares = torch.bincount(ancestors[0] // 100_000) / 1e6
    torch.testing.assert_close(shares, weights.view(10, -1).sum(1), atol=1.5e-3, rtol=0)


@pytest.mark.parametrize("name", ["stratified", "systematic", "residual"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_equal_weights_keep_every_particle(name, dtype):
    torch.manual_seed(0)
    for count in (1, 7, 49, 1000):
        ancestors = RESAMPLERS[name](torch.full((1, count), 1 / count, dtype=dtype))
        assert ancestors[0].tolist() == list(range(count))


@every_resampler
@pytest.mark.parametrize("bad", [0.0, torch.nan, torch.inf])
def test_an_impossible_row_stays_in_range_and_spares_the_others(name, bad):
    ancestors = RESAMPLERS[name](torch.tensor([[bad] * 3, [0.0, 1.0, 0.0]]))
    assert set(ancestors[0].tolist()) <= {0, 1, 2}
    assert ancestors[1].tolist() == [1, 1, 1]


@every_resampler
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_strided_weights_in_a_graph(name, dtype):
    weights = torch.eye(3, dtype=dtype).roll(1, 0).requires_grad_().T
    assert RESAMPLERS[name](weights).tolist() == [[1] * 3, [2] * 3, [0] * 3]


@every_resampler
def test_works_under_function_transforms(name):
    gradient = torch.func.grad(lambda weights: weights.gather(1, RESAMPLERS[name](weights)).sum())
    assert gradient(torch.tensor([[0.0, 1.0, 0.0]])).tolist() == [[0, 3, 0]]


def test_multinomial_draws_any_number():
    torch.manual_seed(0)
    draws = multinomial(torch.tensor([[0.25, 0.75]]), num_draws=40_000)
    assert draws.shape == (1, 40_000)
    assert draws.double().mean() == pytest.approx(0.75, abs=0.01)


def test_effective_sample_size():
    weights = torch.tensor([[0.25] * 4, [0.5, 0.5, 0, 0], [0, 0, 1, 0]])
    assert effective_sample_size(weights).tolist() == [4, 2, 1]
