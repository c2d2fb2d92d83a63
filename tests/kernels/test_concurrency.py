"""The real kernels under torch's thread setting, Python threads and forked workers."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.utils.data import DataLoader

from torchssm import functional as F
from torchssm.kernels.cpu import threads


def hmm(seed):
    generator = torch.Generator().manual_seed(seed)
    shapes = (8,), (8, 8), (64, 400, 8)
    operands = [torch.randn(shape, generator=generator).requires_grad_() for shape in shapes]
    value = F.hmm_log_likelihood(*operands)
    return [value.detach(), *torch.autograd.grad(value.sum(), operands)]


def kalman(seed):
    generator, eye = torch.Generator().manual_seed(seed), torch.eye(4, dtype=torch.float64)
    y = torch.randn(32, 400, 4, generator=generator, dtype=torch.float64)
    noise = (1 + torch.rand(32, 1, 1, 1, generator=generator)) * eye
    operands = [x.clone().requires_grad_() for x in (eye[0], eye, 0.9 * eye, eye, eye, noise)]
    value = F.kalman_log_likelihood(y, F.LinearGaussian(*operands))
    return [value.detach(), *torch.autograd.grad(value.sum(), operands)]


pytestmark = pytest.mark.parametrize("work", [hmm, kalman])


@pytest.fixture(autouse=True)
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.slow
def test_kernels_follow_set_num_threads(work, monkeypatch):
    teams, on_team, results = [], threads._on_team, []

    def spy(task, size):
        teams.append(size)
        on_team(task, size)

    monkeypatch.setattr(threads, "_on_team", spy)
    for count in (2, 1):
        teams.clear()
        torch.set_num_threads(count)
        results.append(work(0))
        assert max(teams, default=1) == count
    torch.testing.assert_close(*results)


def test_torchs_workers_keep_their_subnormals(work):
    for seed in range(5):  # In any one call, the caller may take the worker's share too.
        work(seed)
    tiny = torch.full((200_000,), torch.finfo(torch.float32).tiny)  # Long enough to be shared out.
    assert (tiny / 2 > 0).all()


def test_python_threads_do_not_disturb_each_other(work):
    expected = [work(seed) for seed in range(9)]
    with ThreadPoolExecutor(3) as pool:
        torch.testing.assert_close(list(pool.map(work, range(9))), expected)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
def test_forked_data_loader_workers_run_kernels(work):
    expected = [work(seed) for seed in range(2)]  # The parent's threads have run before the fork.
    workers = {"num_workers": 2, "multiprocessing_context": "fork", "timeout": 120}
    loader = DataLoader(range(2), batch_size=None, collate_fn=work, **workers)
    torch.testing.assert_close(list(loader), expected)
