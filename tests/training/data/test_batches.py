import itertools

import pytest
import torch
from torch.distributions import Normal
from torch.testing import assert_close

from torchssm import HMM, emissions
from torchssm.data import Table, load_dataset
from torchssm.training import MatchedAccuracy, SequenceDataModule, SequenceTask


def numbered(lengths):
    """Each sequence holds its own number."""
    y = torch.arange(len(lengths)).double()[:, None, None].repeat(1, max(lengths), 1)
    return Table(y, torch.tensor(lengths), None, None, ["a"])


def test_a_pass_is_shuffled_complete_and_little_padded():
    torch.manual_seed(0)
    data = SequenceDataModule(numbered(range(1, 101)), 0, 0, steps_per_epoch=None, batch_size=8)
    passes = [list(data.train_dataloader()) for _ in range(2)]
    first, second = (torch.cat([b["y"][:, 0, 0] for b in batches]).tolist() for batches in passes)
    assert first != second
    assert sorted(first) == list(range(100))
    assert all(len(b["y"]) <= 8 and b["y"].shape[1] == b["lengths"].max() for b in passes[0])
    assert sum(b["y"].numel() for b in passes[0]) < 1.4 * 5050  # random batches need about 1.8


def test_the_losses_of_a_pass_average_to_the_full_loss_with_its_prior():
    table, model = numbered([2, 3, 9, 20, 4]), HMM(emissions.Gaussian(2, 1)).double()
    task = SequenceTask(model.set_prior("emission.mean", Normal(3.0, 0.5)))
    task.log = lambda *_, **__: None
    batches = SequenceDataModule(table, 0, 0, steps_per_epoch=None, batch_size=2).train_dataloader()
    expected = -(model(table.y, table.lengths).sum() + model.log_prior()) / 38
    assert_close(torch.stack([task.training_step(batch) for batch in batches]).mean(), expected)


def test_only_training_batches_are_augmented():
    table = numbered([3, 2])
    data = SequenceDataModule(
        table, 0, 0, steps_per_epoch=1, held_out={"val": table}, augment=lambda y: y + 10
    )
    loaders = data.train_dataloader(), data.loader("train"), data.val_dataloader()
    assert [next(iter(loader))["y"][0, 0] for loader in loaders] == [10, 0, 0]


def test_whole_sequences_are_held_out_evenly_by_class():
    table = load_dataset("japanese_vowels_train", labels="speaker")
    parts = SequenceDataModule(table, 0.2, 0.1, split="sequences").parts.values()
    assert [set(p["labels"][:, 0].bincount().tolist()) for p in parts] == [{21}, {6}, {3}]
    assert len(torch.cat([p["y"][:, 0] for p in parts]).unique(dim=0)) == 270


def test_held_out_labels_take_the_numbers_of_the_training_table():
    train = numbered([2])._replace(labels=torch.tensor([[0, 1]]), label_names=("a", "b"))
    test = train._replace(labels=torch.tensor([[0, -1]]), label_names=("b",))
    data = SequenceDataModule(train, 0, held_out={"test": test})
    assert data.parts["test"]["labels"].tolist() == [[1, -1]]
    with pytest.raises(ValueError, match="label 'a' is not among"):
        SequenceDataModule(test, 0, held_out={"test": train})


def test_only_plain_parameters_decay_and_take_the_network_rate():
    model = HMM(emissions.Gaussian(2, 1))
    model.weight = torch.nn.Parameter(torch.ones(()))
    task = SequenceTask(model, network_learning_rate=0.5, weight_decay=0.2)
    before = model.transitions.matrix
    for parameter in model.parameters():
        parameter.grad = torch.zeros_like(parameter)
    task.configure_optimizers()["optimizer"].step()
    assert model.weight.item() == pytest.approx(0.9)
    assert torch.equal(model.transitions.matrix, before)


@pytest.mark.parametrize(("num_states", "num_labels"), [(4, 4), (4, 2), (2, 4)])
def test_matched_accuracy_is_the_best_over_all_namings(num_states, num_labels):
    torch.manual_seed(0)
    states, labels = torch.randint(num_states, (2, 30)), torch.randint(-1, num_labels, (2, 30))
    metric = MatchedAccuracy(num_states, num_labels)
    for row in range(2):
        metric.update(states[row], labels[row])
    namings = torch.tensor(list(itertools.permutations(range(4))))
    best = (namings[:, states] == labels).sum((1, 2)).max()
    assert metric.compute().item() == pytest.approx(best / (labels >= 0).sum())
    assert (metric.matching()[states] == labels)[labels >= 0].sum() == best
    with pytest.raises(ValueError, match="num_labels"):
        metric.update(states, labels + 4)


@pytest.mark.parametrize("burn_in", [0, 3])
def test_windows_score_every_step_once_and_keep_its_time(burn_in):
    torch.manual_seed(0)
    lengths = torch.tensor([23, 1, 5, 11])
    y = (100 * torch.arange(4)[:, None] + torch.arange(23)).double()[..., None]
    table = Table(y, lengths, None, -y, ["a"])
    data = SequenceDataModule(table, 0, 0, steps_per_epoch=10, window=5, burn_in=burn_in)
    expected = y[torch.arange(23) < lengths[:, None]].flatten().tolist()
    cuts = set()
    for batch in data.train_dataloader():
        values, steps = batch["y"][..., 0], torch.arange(batch["y"].shape[1])
        context = batch.get("context", torch.zeros_like(batch["lengths"]))
        scored = (steps >= context[:, None]) & (steps < batch["lengths"][:, None])
        assert values[scored].tolist() == expected
        assert_close(batch["inputs"][..., 0][scored], -values[scored])
        assert_close(batch["times"][scored], values[scored] % 100)
        assert ((context == burn_in) | (batch["times"][:, 0] == 0)).all()
        assert scored.sum(1).max() == 5
        cuts.add(tuple(batch["lengths"].tolist()))
    assert len(cuts) > 1


def test_windows_with_a_long_burn_in_give_the_whole_loss_and_gradient():
    torch.manual_seed(0)
    data = SequenceDataModule(
        load_dataset("geyser"), 0, 0, steps_per_epoch=1, window=40, burn_in=60
    )
    model = HMM(emissions.Gaussian(2, 1)).double().initialize(**data.parts["train"], seed=0)
    (batch,) = data.train_dataloader()
    windowed, whole = SequenceTask(model)(batch).sum(), model(**data.parts["train"]).sum()
    assert_close(windowed, whole)
    assert_close(*(torch.autograd.grad(x, list(model.parameters())) for x in (windowed, whole)))
