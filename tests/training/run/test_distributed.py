"""Two CPU processes on loopback against one. Run as a script, this file does the runs."""

import json
import os
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchssm import HMM, emissions
from torchssm.data import Table
from torchssm.learning._fit.fit import fit_batches
from torchssm.training import SequenceDataModule, compose_config, load_checkpoint, run
from torchssm.training._data.batches import WholeSequences

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="forks, and binds to Linux's lo"),
]

LENGTHS = [40, 9, 23, 61, 14]  # in batches of 2, 2 and 1, so one process idles in the last
GRADIENT = ("trainer.max_epochs=2", "data.steps_per_epoch=3", "method.restarts=1")
RUNS = {
    "em": ("method=em", "method.restarts=2", "method.max_iter=8", "data.labels=state"),
    "lbfgs": ("method=lbfgs", "method.restarts=1", "method.max_iter=4"),
    "gradient": (*GRADIENT, "trainer.gradient_clip_val=0.1"),
    "carried": (*GRADIENT, "data.window=25", "data.carry_state=true"),
    "compiled": (*GRADIENT, "model=switching_lds", "model.state_dim=1", "compile=true"),
}


def write_data(path):
    rng, lines = np.random.default_rng(0), ["id,y,state"]
    for number, length in enumerate(LENGTHS):
        for step in range(length):
            state = step // 4 % 2
            label = state if number == 0 else ""  # so only one process ever sees a label
            lines.append(f"{number},{3 * state + rng.normal()},{label}")
    path.write_text("\n".join(lines))


def train(folder, name, *overrides):
    data = ("data=table", f"data.path={folder / 'data.csv'}", "data.sequence=id", "data.columns=y")
    model = ("model.num_states=2", "baseline=null", "report=null")
    return run(compose_config(*data, "data.batch_size=2", *model, *RUNS[name], *overrides))


def fit_on(y, model, shared):
    table = Table(y, torch.tensor([y.shape[1]] * len(y)), None, None, ["a"])
    part = SequenceDataModule(table, 0, 0).parts["train"]
    options = {"method": "em", "max_iter": 3, "tol": 0, "restarts": 1}
    torch.manual_seed(0)
    return fit_batches(model, WholeSequences(part, None), part.sample(), shared=shared, **options)


def line_search_history(shared):
    """A prior with no closed form, and a single sequence, which leaves one process no data."""
    model = HMM(emissions.Gaussian(2, 1)).double()
    model.set_prior("emission.mean", torch.distributions.Laplace(0.0, 1.0))
    return fit_on(torch.arange(30.0).sin().view(1, 30, 1), model, shared).history


def failure():
    """Only the second process holds the impossible step."""
    model = HMM(emissions.Categorical(1, 2))
    model.emission.probs = [[1.0, 0.0]]
    y = torch.zeros(4, 5, 1)
    y[3, 2] = 1
    with pytest.raises(ValueError, match="log-likelihood") as caught:
        fit_on(y, model.freeze("emission"), shared=True)
    return str(caught.value)


def work(rank, folder):
    os.environ["LOCAL_RANK"] = str(rank)
    store = (folder / "store").as_uri()  # a file, so that nothing listens beyond loopback
    torch.distributed.init_process_group("gloo", store, timedelta(minutes=1), 2, rank)
    results = {name: train(folder, name, "trainer=ddp", f"output_dir={name}") for name in RUNS}
    train(folder, "lbfgs", "trainer=ddp")
    results |= {"history": line_search_history(shared=True), "failure": failure()}
    (folder / f"rank{rank}.json").write_text(json.dumps(results))


def main(folder):
    """Forking after the lone runs spares the two processes their imports."""
    write_data(folder / "data.csv")
    for name in RUNS:
        train(folder, name, f"output_dir=alone/{name}")
    torch.multiprocessing.start_processes(work, (folder,), nprocs=2, start_method="fork")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    loopback = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0", "GLOO_SOCKET_IFNAME": "lo"}
    env = os.environ | loopback | {"OMP_NUM_THREADS": "1"}
    subprocess.run([sys.executable, __file__], cwd=folder, env=env, timeout=400, check=True)
    return folder


@pytest.fixture(scope="module")
def ranks(folder):
    return [json.loads((folder / f"rank{rank}.json").read_text()) for rank in range(2)]


@pytest.mark.parametrize("name", RUNS)
def test_two_processes_give_the_fit_and_the_metrics_of_one(folder, ranks, name):
    paths = folder / name, folder / "alone" / name
    written, alone = (json.loads((path / "metrics.json").read_text()) for path in paths)
    assert ranks[0][name] == ranks[1][name] == written == pytest.approx(alone, rel=1e-9)
    models = (load_checkpoint(path / "best.ckpt") for path in paths)
    assert_close(*(dict(model.named_values()) for model in models), rtol=1e-8, atol=1e-10)


def test_metrics_count_each_sequence_once(folder, ranks):
    model = load_checkpoint(folder / "em" / "best.ckpt")
    rows = np.loadtxt(folder / "data.csv", delimiter=",", skiprows=1, usecols=(0, 1))
    sequences = [rows[rows[:, 0] == number, 1] for number in range(len(LENGTHS))]
    held_out = [round(0.15 * length) for length in LENGTHS]
    total = sum(model(y) - model(y[:-n]) for y, n in zip(sequences, held_out, strict=True))
    assert ranks[0]["em"]["test/nll"] == pytest.approx(-total.item() / sum(held_out), rel=1e-9)
    assert "test/state_accuracy" in ranks[1]["em"]


def test_there_is_one_output_folder(folder):
    (only,) = (folder / "outputs").iterdir()
    assert (only / "metrics.json").exists()


def test_the_line_search_sums_over_processes_and_counts_the_prior_once(ranks):
    expected = pytest.approx(line_search_history(shared=False), rel=1e-9)
    assert ranks[0]["history"] == ranks[1]["history"] == expected


def test_an_error_in_one_process_reaches_all_and_names_its_place(ranks):
    assert all("sequence 3 becomes -inf at step 2" in rank["failure"] for rank in ranks)


if __name__ == "__main__":
    main(Path.cwd())
