"""The linear algebra, recursion and log-space helpers."""

import math

import pytest
import torch

from tests.functional.cases import assert_close, covariance, double, leaves, normal, seeded
from torchssm._core.linalg import psd_cholesky, psd_solve
from torchssm._core.logspace import log_normalize, safe_log
from torchssm.functional._recursion import linear_recursion


def test_definite_matrices_get_the_usual_factor_and_solution():
    cov, rhs = covariance(seeded(), 3, 4), normal(seeded(1), 3, 4, 2)
    assert_close(psd_cholesky(cov), torch.linalg.cholesky(cov))
    assert_close(psd_solve(cov, rhs), torch.linalg.solve(cov, rhs))
    assert torch.autograd.gradcheck(psd_cholesky, leaves([cov]), fast_mode=True)
    assert torch.autograd.gradgradcheck(psd_solve, leaves([cov, rhs]), fast_mode=True)


@pytest.mark.parametrize("rank", [0, 1, 3])
def test_singular_matrices_in_any_units(rank):
    factor, units = normal(seeded(), 200, 5, rank), double([1e-9, 1, 1e9, 1e-3, 1e3])[:, None]
    plain = factor @ factor.mT
    cov = (plain * units * units.T).requires_grad_()
    lower = psd_cholesky(cov) / units
    assert_close(lower @ lower.mT, plain)
    assert not lower[..., rank:].any()
    assert_close(cov @ psd_solve(cov, plain * units) / units, plain)
    assert torch.autograd.grad(lower.sum(), cov)[0].isfinite().all()


@pytest.mark.parametrize("num_steps", [1, 2, 3, 4, 5, 6, 7, 33])
@pytest.mark.parametrize("shared", [False, True])
def test_linear_recursion_equals_a_loop(num_steps, shared):
    matrices = normal(seeded(), 2, 1 if shared else num_steps - 1, 3, 3) / 2
    offsets = normal(seeded(1), 4, 1, num_steps, 3)
    states = [offsets[:, :, 0].expand(4, 2, 3)]
    for step, matrix in enumerate(matrices.expand(2, num_steps - 1, 3, 3).unbind(1)):
        states.append((matrix @ states[-1][..., None])[..., 0] + offsets[:, :, step + 1])
    assert_close(linear_recursion(matrices, offsets), torch.stack(states, 2))


def test_log_space_gradients_are_finite_at_probability_zero():
    probs = double([[0, 1, 3], [0, 0, 0]]).requires_grad_()
    log_probs, total = log_normalize(safe_log(probs))
    assert_close(log_probs.exp(), double([[0, 0.25, 0.75], [0, 0, 0]]))
    assert_close(total, double([math.log(4), -math.inf]))
    assert_close(torch.autograd.grad(total.sum(), probs)[0], double([[0, 0.25, 0.25], [0, 0, 0]]))
