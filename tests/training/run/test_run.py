import csv
import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hydra.utils import instantiate
from statsmodels.tsa.statespace.structural import UnobservedComponents

import torchssm
from torchssm.data import load_dataset, read_chorales
from torchssm.training import compose_config, load_checkpoint, run
from torchssm.training._config import CONFIGS
from torchssm.training._run.folder import RUN_FILES

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

QUICK_EXPERIMENTS = ("weather_hmm", "neural_particle_filter")
WHOLE = ("data.val_fraction=0", "data.test_fraction=0")
SHORT = ("trainer.max_epochs=2", "data.steps_per_epoch=2", "method.restarts=1", "baseline=null")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def chorales(tmp_path_factory):
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("data") / "chorales.json"
    songs = [rng.integers(50, 70, (length, 4)).tolist() for length in range(5, 15)]
    path.write_text(json.dumps({"train": songs[:6], "valid": songs[6:8], "test": songs[8:]}))
    return path


def train(*overrides):
    return run(compose_config("output_dir=out", "overwrite=true", "report=null", *overrides))


def as_file(values, header=None):
    header = header or ",".join(f"c{index}" for index in range(values.shape[1]))
    np.savetxt("data.csv", values, delimiter=",", header=header, comments="")
    return "data=table", "data.path=data.csv"


def learning_curve(name):
    with Path("out/logs/version_0/metrics.csv").open() as file:
        return [float(row[name]) for row in csv.DictReader(file) if row[name]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "num_states", "best", "scale", "offset"),
    [  # the best of 20 starts of hmmlearn
        ("seattle_weather", 2, -9957.61, 1, 0),
        ("geyser", 2, -1092.40, 1e-4, 5),
        ("geyser", 3, -1050.33, 1e6, -1e9),
    ],
)
def test_defaults_reach_the_known_optimum_in_any_units(name, num_states, best, scale, offset):
    y = load_dataset(name).y[0]
    metrics = train(*as_file(y * scale + offset), *WHOLE, f"model.num_states={num_states}")
    best -= y.numel() * math.log(scale)
    assert metrics["train/log_likelihood"] == pytest.approx(best, abs=1)
    assert metrics["baseline/train/log_likelihood"] == pytest.approx(best, abs=0.1)
    assert "val/nll" not in metrics


def test_nile_reaches_the_likelihood_of_statsmodels():
    metrics = train("experiment=nile_kalman")
    y = load_dataset("nile").y.flatten().numpy()
    peer = UnobservedComponents(y, "local level", use_exact_diffuse=True)
    best = peer.loglike([15098.5, 1469.2])
    assert metrics["train/log_likelihood"] == pytest.approx(best, abs=0.01)
    assert metrics["baseline/train/log_likelihood"] == pytest.approx(best, abs=0.01)


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, marks=() if path.stem in QUICK_EXPERIMENTS else pytest.mark.slow)
        for path in sorted(CONFIGS.glob("experiment/*.yaml"))
    ],
    ids=lambda path: path.stem,
)
def test_every_experiment_runs_with_its_baseline_and_writes_only_to_a_fresh_folder(path, chorales):
    config = compose_config(f"experiment={path.stem}", "report.dpi=30", "trainer.max_epochs=1")
    limits = {"restarts": 1, "max_iter": 2, "em_iterations": 1, "steps_per_epoch": 2}
    limits |= {"num_particles": 8, "num_states": 4, "num_sequences": 40}
    for node in (
        config.method,
        config.baseline,
        config.model,
        config.data,
        config.data.get("table"),
    ):
        for key in limits.keys() & (node or {}).keys():
            node[key] = limits[key] if node[key] is None else min(node[key], limits[key])
    if "max_transposition" in config.data:
        config.data.path = str(chorales)
    metrics = run(config)
    assert all(map(math.isfinite, metrics.values()))
    assert [entry.name for entry in Path().iterdir()] == ["outputs"]
    (folder,) = Path("outputs").iterdir()
    assert json.loads((folder / "metrics.json").read_text()) == metrics
    assert (folder / "states.png").read_bytes().startswith(b"\x89PNG")
    assert {entry.name for entry in folder.iterdir()} <= {*RUN_FILES, "logs"}  # as overwrite knows
    saved, kept = torchssm.load(folder / "model.safetensors"), load_checkpoint(folder / "best.ckpt")
    torch.testing.assert_close(saved.state_dict(), kept.state_dict(), rtol=0, atol=0)
    assert saved.metadata["schema"] == instantiate(config.data, _convert_="all").table.schema


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    ["extended", "gaussian_sum", "rao_blackwell", "switching_lds model.inference=variational"],
)
def test_engines_with_no_experiment_train_too(model):
    data = ("data=turns", "data.table.num_sequences=8", "data.table.num_steps=6")
    metrics = train(*data, *SHORT, "trainer.max_epochs=1", *f"model={model}".split())
    assert math.isfinite(metrics["test/nll"])


def test_the_default_is_the_weather_experiment():
    assert compose_config() == compose_config("experiment=weather_hmm")


@pytest.mark.slow
def test_metrics_are_those_of_the_best_epoch():
    metrics = train(
        "data=geyser", "method.learning_rate=1", "data.steps_per_epoch=3", "baseline=null"
    )
    curve = learning_curve("val/nll")
    assert min(curve) < curve[-1]
    assert metrics["val/nll"] == pytest.approx(min(curve), rel=1e-12)


@pytest.mark.slow
def test_the_sanity_check_is_no_epoch():
    # Steps this large only make things worse, so the untrained model would win if it took part.
    start = train("data=geyser", *SHORT, "method.learning_rate=0", "logger=none")["val/nll"]
    metrics = train("data=geyser", *SHORT, "method.learning_rate=5")
    assert start < metrics["val/nll"] == pytest.approx(min(learning_curve("val/nll")))


@pytest.mark.parametrize("method", [SHORT, ("method=em", "method.max_iter=3")])
def test_a_checkpoint_gives_back_the_scored_model(method):
    metrics = train("data=geyser", *method)
    assert torch.load("out/best.ckpt", weights_only=True)["config"]["model"]["num_states"] == 2
    model, y = load_checkpoint("out/best.ckpt"), load_dataset("geyser").y[0]
    assert model(y[:209]).item() == pytest.approx(metrics["train/log_likelihood"], rel=1e-12)
    assert (model(y[:254]) - model(y)).item() / 45 == pytest.approx(metrics["test/nll"], rel=1e-12)


@pytest.mark.parametrize("target", ["builtins.dict", "torchssm.training._run.run.Path"])
def test_a_checkpoint_builds_only_the_library_s_own_parts(target):
    config = {"model": {"module": {"_target_": target}}}
    torch.save({"state_dict": {}, "config": config}, "other.ckpt")
    with pytest.raises(ValueError, match="pass it as model="):
        load_checkpoint("other.ckpt")


@pytest.mark.slow
def test_a_new_process_loads_and_resumes_a_checkpoint_from_its_path_alone():
    options = ("data=geyser", "data.window=20", *SHORT)
    unbroken = train(*options, "trainer.max_epochs=4", "output_dir=unbroken")
    assert train(*options) != unbroken
    script = """if True:
        import omegaconf, torch
        config = torch.load("out/last.ckpt", weights_only=True)["config"]
        from torchssm.training import load_checkpoint, run
        assert load_checkpoint("out/last.ckpt").emission.mean.shape == (2, 1)
        config["resume"], config["trainer"]["max_epochs"] = True, 4
        run(omegaconf.OmegaConf.create(config))
    """
    subprocess.run([sys.executable, "-c", script], check=True)
    assert json.loads(Path("out/metrics.json").read_text()) == unbroken


@pytest.mark.slow
@pytest.mark.parametrize("method", [SHORT, ("method=em", "method.max_iter=3")])
def test_float64_data_takes_the_dtype_of_a_float32_model(method):
    assert load_dataset("geyser").y.dtype == torch.float64
    options = ("data=geyser", *method, "method.restarts=1")
    metrics = train(*options, "trainer.precision=32-true")
    total = torchssm.load("out/model.safetensors")(load_dataset("geyser").y[0, :209])
    assert total.dtype == torch.float32
    assert total.item() == pytest.approx(metrics["train/log_likelihood"], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["gaussian_hmm", "local_level"])
def test_test_data_does_not_touch_the_fit(model):
    y = load_dataset("geyser").y[0]
    first = train(*as_file(y), *SHORT, f"model={model}")
    y[254:] *= 100
    second = train(*as_file(y), *SHORT, f"model={model}")
    assert first.pop("test/nll") < second.pop("test/nll")
    assert first == second


def test_symbols_that_appear_only_later_are_in_the_alphabet():
    symbols = np.array([0, 1] * 45 + [2] * 10)[:, None]
    metrics = train(*as_file(symbols), "model=categorical_hmm", "method=em")
    assert metrics["val/nll"] < 0.01
    assert 1 < metrics["test/nll"] < math.inf


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["64-true", "32-true"])
def test_ragged_sequences_with_inputs_and_gaps(precision):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=100)
    y = 3 * inputs + 0.1 * rng.normal(size=100)
    y[5] = np.nan
    data = as_file(np.c_[np.arange(100) >= 60, inputs, y], "id,u,y")
    options = ("data.sequence=id", "data.inputs=[u]", "model=linear_gaussian", "model.state_dim=1")
    metrics = train(*data, *options, *SHORT, f"trainer.precision={precision}")
    assert metrics["test/nll"] < 2  # ignoring the inputs would give about 2.5


def test_mini_batches_score_every_test_step_once_without_transposition(chorales):
    data = ("data=jsb", f"data.path={chorales}", "data.batch_size=1", "data.max_transposition=3")
    options = ("model=categorical_hmm", "method.monitor=val/nll", "trainer.precision=32-true")
    metrics = train(*data, *options, *SHORT)
    test = read_chorales(chorales)["test"]
    total = load_checkpoint("out/best.ckpt")(test.y, test.lengths).sum()
    assert total.dtype == torch.float32
    assert metrics["test/nll"] == pytest.approx(-total.item() / 27, rel=1e-5)


@pytest.mark.slow
def test_accuracy_is_that_of_the_saved_classifier():
    options = ("data=japanese_vowels", "model=hmm_classifier", "data.batch_size=100")
    metrics = train(*options, *SHORT, "method.objective=discriminative")
    test = load_dataset("japanese_vowels_test", labels="speaker")
    right = load_checkpoint("out/best.ckpt").predict(test.y, test.lengths) == test.labels[:, 0]
    assert metrics["test/accuracy"] == pytest.approx(right.double().mean().item())


@pytest.mark.slow
def test_a_few_labels_name_the_states_and_are_hidden_from_held_out_scores():
    rng, states = np.random.default_rng(0), np.arange(100) // 5 % 2
    counts, labels = rng.poisson(40 - 38 * states), np.where(np.arange(100) % 3, -1, states)
    options = ("data.labels=state", "model=poisson_hmm", "method=em")
    first = train(*as_file(np.c_[counts, labels], "count,state"), *options)
    assert first["test/state_accuracy"] == 1
    assert load_checkpoint("out/best.ckpt").decode(counts).states.tolist() == states.tolist()
    labels[85:] = 0
    second = train(*as_file(np.c_[counts, labels], "count,state"), *options)
    assert second["test/nll"] == first["test/nll"]
    assert second["test/state_accuracy"] == pytest.approx(10 / 15)


def test_a_huge_symbol_is_explained():
    with pytest.raises(ValueError, match="number the symbols 0, 1, 2"):
        train(*as_file(np.array([0, 1, 10**12] * 9)[:, None]), "model=categorical_hmm")


def test_em_warns_of_a_state_that_it_left_unused(monkeypatch):
    def start_far_away(model, *_, **__):
        model.emission.mean, model.emission.cov = [[55.0], [-1e5], [80.0]], 50.0

    monkeypatch.setattr("torchssm.learning._fit.fit.start", start_far_away)
    with pytest.warns(torchssm.filters.ConvergenceWarning, match=r"em fit left states \[1\]"):
        train("data=geyser", "method=em", "method.restarts=1", "model.num_states=3")
