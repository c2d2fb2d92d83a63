import numpy as np
import pytest
import torch
from hydra.utils import instantiate
from pytorch_lightning import Callback
from torch.distributions import Laplace
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

from torchssm import HMM, LinearGaussianSSM, emissions, fit
from torchssm.data import Table
from torchssm.learning._fit.fit import fit_batches
from torchssm.training import SequenceDataModule, SequenceTask, compose_config, run
from torchssm.training._data.batches import WholeSequences

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MODELS = {
    "hmm": lambda: HMM(emissions.Gaussian(2, 1)),
    "line search": lambda: HMM(emissions.Gaussian(2, 1)).set_prior(
        "emission.mean", Laplace(0, 1.0)
    ),
    "kalman": lambda: LinearGaussianSSM(1, 1),
}


def ragged(*lengths):
    generator = torch.Generator().manual_seed(0)
    y = torch.randn(len(lengths), max(lengths), 1, generator=generator).double().cumsum(1)
    return Table(y, torch.tensor(lengths), None, None, ["a"])


def started(name, table):
    return MODELS[name]().double().initialize(table.y, table.lengths, seed=0)


def trainer(*overrides, **options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return instantiate(compose_config(*overrides).trainer, _partial_=True)(**quiet, **options)


@pytest.mark.parametrize(
    ("name", "method"), [*((name, "em") for name in MODELS), ("line search", "lbfgs")]
)
def test_batches_give_the_fit_of_the_whole(name, method):
    table, options = ragged(20, 3, 11, 7, 16), {"max_iter": 3, "tol": 0, "restarts": 1}
    whole, batched = started(name, table), started(name, table)
    expected = fit(whole, table.y, table.lengths, method=method, **options)
    part = SequenceDataModule(table, 0, 0).parts["train"]
    result = fit_batches(batched, WholeSequences(part, 2), part.sample(), method=method, **options)
    assert_close(result, expected)
    assert_close(dict(batched.named_values()), dict(whole.named_values()))


@pytest.mark.parametrize("name", ["hmm", "kalman"])
@pytest.mark.parametrize("part", ["train", "val", "test"])
def test_carried_windows_give_the_exact_score(name, part):
    table = ragged(23, 1, 10, 16)
    task = SequenceTask(started(name, table))
    data = SequenceDataModule(table, 0.3, 0.2, batch_size=3, window=4, carry_state=True)
    scores = torch.zeros(4).double()
    for batch in data.loader(part):
        assert batch["y"].shape[1] <= 4
        scores[batch["rows"]] += task(batch)
    assert_close(scores, task(data.parts[part]))


def test_gradients_stop_at_each_carried_window_and_an_epoch_is_whole_passes():
    table = ragged(10)
    model = started("hmm", table)
    loader = SequenceDataModule(
        table, 0, 0, steps_per_epoch=3, window=6, carry_state=True
    ).train_dataloader()
    task, batches = SequenceTask(model), list(loader)
    assert [int(batch["start"]) for batch in batches] == [0, 6, 0, 6]
    assert len(loader) == 4
    scores = [task(batch) for batch in batches]
    expected = model(table.y[:, 6:], state=model.advance(table.y[:, :6])[1].detach())
    slopes = (torch.autograd.grad(x, model.emission._mean.raw) for x in (scores[3], expected))
    assert_close(*slopes)


def test_an_error_in_a_window_names_the_place_in_the_data():
    model, table = HMM(emissions.Categorical(1, 2)), ragged(9, 9, 2)
    model.emission.probs = [[1.0, 0.0]]
    table.y.zero_()[1, 6] = 1
    data = SequenceDataModule(table, 0, 0, batch_size=1, window=4, carry_state=True)
    with pytest.raises(ValueError, match="sequence 1 becomes -inf at step 6"):
        list(map(SequenceTask(model), data.loader("train")))


@pytest.mark.parametrize(
    ("options", "message"), [({}, "Set window"), ({"window": 3, "burn_in": 1}, "no burn_in")]
)
def test_carrying_needs_plain_windows(options, message):
    with pytest.raises(ValueError, match=message):
        SequenceDataModule(ragged(10), carry_state=True, **options)


class Largest(TorchFunctionMode):
    """Records the most values in any tensor that is not a view of a file."""

    size = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor) and result.untyped_storage().resizable():
            self.size = max(self.size, result.numel())
        return result


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((40, 250, 2), ("method=em", "method.max_iter=1", "data.split=sequences")),
        ((20_000, 1), ("trainer.max_epochs=1", "data.window=1000", "data.carry_state=true")),
    ],
)
def test_a_run_never_holds_a_mapped_array(tmp_path, monkeypatch, shape, options):
    monkeypatch.setattr("torchssm.training._data.subset.MOST_VALUES", 1000)
    np.save(tmp_path / "y.npy", np.random.default_rng(0).normal(size=shape).astype("float32"))
    data = ("data=table", f"data.path={tmp_path / 'y.npy'}", "data.steps_per_epoch=null")
    model = ("model=gaussian_hmm", "model.num_states=2", "method.restarts=1")
    rest = ("baseline=null", "report=null", f"output_dir={tmp_path / 'out'}")
    config = compose_config(*data, *model, *options, *rest)
    with Largest() as largest:
        metrics = run(config)
    assert 1000 <= largest.size <= 5000  # of 20,000
    assert metrics["test/nll"] == pytest.approx(shape[-1] * 1.42, rel=0.25)


def test_mixed_precision_reaches_networks_alone_and_gradients_are_clipped():
    class Network(emissions.Gaussian):
        def log_prob(self, batch):
            shift = self.layer(batch.y.nan_to_num())
            seen["after"] = shift.dtype, torch.is_autocast_enabled("cpu")
            return super().log_prob(batch) + shift.sigmoid().log()

    class Watch(Callback):
        def on_train_batch_end(self, trainer, task, *_):
            seen["norm"] = torch.nn.utils.get_total_norm([p.grad for p in task.parameters()])

    seen, emission = {}, Network(2, 1)
    emission.layer = torch.nn.Linear(1, 2)
    emission.layer.register_forward_hook(lambda *call: seen.update(inside=call[2].dtype))
    options = (
        "trainer.precision=bf16-mixed",
        "trainer.gradient_clip_val=0.01",
        "trainer.max_epochs=1",
    )
    data = SequenceDataModule(ragged(20, 8), 0, 0, steps_per_epoch=1)
    trainer(*options, callbacks=Watch()).fit(SequenceTask(HMM(emission)), datamodule=data)
    assert seen["inside"] == torch.bfloat16
    assert seen["after"] == (torch.float32, False)
    assert seen["norm"].item() == pytest.approx(0.01, rel=1e-4)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("trainer=gpu", "needs an NVIDIA GPU.* trainer=cpu"),
        ("trainer.precision=bf16-true", "mixed"),
    ],
)
def test_a_trainer_that_cannot_work_is_refused(monkeypatch, override, message):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(Exception, match=message):
        trainer(override)
