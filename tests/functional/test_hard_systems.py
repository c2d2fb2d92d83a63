"""A few systems of the study: no path is silently wrong, and the exact ones do not just refuse."""

import pytest
import torch

from experiments import hard_systems as study
from tests.oracles import condition_densely
from torchssm import functional as F


def test_the_reference_agrees_with_dense_conditioning():
    problem = study.draw_problem(1, 0)
    problem = problem._replace(
        start_root=problem.units[:, None] * torch.eye(len(problem.start)).numpy(),
        sensor_root=torch.eye(len(problem.sensor)).numpy(),
        y=problem.y[:5],
    )
    y, *parts = (torch.tensor(x).double() for x in (problem.y, *study.operands(problem)))
    expected = condition_densely(y, F.LinearGaussian(*parts))
    *_, mean, cov, total = study.reference(problem)
    torch.testing.assert_close(
        (torch.tensor(mean), torch.tensor(cov), total),
        (expected.mean, expected.cov, expected.log_likelihood.item()),
    )


# The covariance form alone gets each of these wrong: vague starts, singular noise, or both.
@pytest.mark.parametrize(("seed", "index"), [(1, 25), (1, 68), (1, 95), (1, 152), (2, 900)])
def test_the_exact_paths_are_right(seed, index):
    paths = {name: path for name, path in study.EXACT.items() if "scan" not in name}
    found = study.verdicts(study.draw_problem(seed, index), paths)
    assert {verdict for _, _, verdict, _ in found} == {"right"}


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "index"), [(1, 0), (1, 1), (1, 130), (0, 36)])
def test_no_path_is_silently_wrong(seed, index):
    found = study.verdicts(study.draw_problem(seed, index), study.EXACT | study.ENGINES)
    assert [row for row in found if row[2] == "silently wrong"] == []
