import pytest
import torch
from torch.testing import assert_close

from torchssm import HMM, emissions
from torchssm.data import Table
from torchssm.training import NegativeLogLikelihood, SequenceDataModule, SequenceTask


def ragged(*lengths):
    shape = (len(lengths), max(lengths), 1)
    y = torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return Table(y, torch.tensor(lengths), None, None, ["a"])


def test_parts_follow_each_other_in_every_sequence():
    parts = SequenceDataModule(ragged(20, 10, 1), 0.2, 0.1).parts
    assert parts["train"]["lengths"].tolist() == parts["val"]["context"].tolist() == [14, 7, 1]
    assert parts["val"]["lengths"].tolist() == parts["test"]["context"].tolist() == [18, 9, 1]
    assert parts["test"]["lengths"].tolist() == [20, 10, 1]
    assert parts["train"]["y"][1, 7:].isnan().all()


@pytest.mark.parametrize(
    ("fractions", "names"),
    [((0, 0), ["train"]), ((0.2, 0), ["train", "val"]), ((0, 0.2), ["train", "test"])],
)
def test_a_fraction_of_zero_drops_its_part(fractions, names):
    assert list(SequenceDataModule(ragged(10), *fractions).parts) == names


@pytest.mark.parametrize(
    ("fractions", "message"),
    [((0.5, 0.5), "less than 1"), ((-0.1, 0), "val_fraction"), ((0, 0.01), "leaves no step")],
)
def test_bad_fractions(fractions, message):
    with pytest.raises(ValueError, match=message):
        SequenceDataModule(ragged(10), *fractions)


def test_held_out_score_is_the_sum_of_one_step_predictions():
    table = ragged(20, 10, 1)
    model = HMM(emissions.Gaussian(2, 1)).double().initialize(table.y, table.lengths, seed=0)
    expected = torch.zeros(3, dtype=torch.float64)
    for index, (start, end) in enumerate([(14, 18), (7, 9)]):
        state = None
        for step in range(end):
            out, state = model.step(table.y[index, step], state)
            expected[index] += out.log_likelihood * (step >= start)
    assert_close(SequenceTask(model)(SequenceDataModule(table, 0.2, 0.1).parts["val"]), expected)


def test_metric_weights_batches_by_their_steps():
    metric = NegativeLogLikelihood()
    metric.update(torch.tensor([-1e9, -2.0], dtype=torch.float64), torch.tensor([1, 2]))
    metric.update(torch.tensor([-1.0]), torch.tensor([7]))
    assert metric.compute().item() == (1e9 + 3) / 10


def test_an_impossible_step_stops_training_and_is_named():
    model = HMM(emissions.Categorical(1, 2))
    model.emission.probs = [[1.0, 0.0]]
    batch = {"y": torch.tensor([[[0.0], [0.0], [1.0]]]), "lengths": torch.tensor([3])}
    with pytest.raises(ValueError, match=r"sequence 0 .* step 2"):
        SequenceTask(model).training_step(batch)
