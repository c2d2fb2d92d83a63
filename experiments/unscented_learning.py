"""A model learnt through the unscented filter, beside the true one and a linear one.

    python experiments/unscented_learning.py [KEY=VALUE ...]

Trains experiment=neural_unscented, and prints the test sequences' negative log-likelihood in nats
per step. The unscented likelihood is no bound, so a large particle filter scores each model too.
"""

import argparse
import contextlib
import io
import tempfile
import warnings
from pathlib import Path

import torch
from hydra.utils import instantiate
from torch import Tensor

from torchssm import LinearGaussianSSM, ParticleFilter, StateSpaceModel, UnscentedKalmanFilter, fit
from torchssm.filters import CollapseWarning
from torchssm.models import Oscillator
from torchssm.training import compose_config, load_checkpoint, run
from torchssm.training._cli import _quietly

EXPERIMENT = "experiment=neural_unscented"
QUIET = ("report=null", "logger=none", "trainer.enable_progress_bar=false")
NUM_PARTICLES = 20_000


def train(overrides: list[str]) -> StateSpaceModel:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        with _quietly():
            run(compose_config(EXPERIMENT, *QUIET, f"output_dir={folder}", *overrides))
        return load_checkpoint(Path(folder, "best.ckpt")).model


@torch.no_grad()
def nll(engine: torch.nn.Module, y: Tensor) -> float:
    total = sum(engine(part, seed=seed).sum().item() for seed, part in enumerate(y.split(4)))
    return -total / y.shape[:2].numel()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("overrides", nargs="*", help="as for train.py")
    overrides = parser.parse_args().overrides
    config = compose_config(EXPERIMENT, *overrides)
    parts, table = instantiate(config.data, _convert_="all").parts, config.data.table
    y = parts["test"]["y"]
    models = {
        "true": Oscillator(
            process_noise=table.process_noise, observation_noise=table.observation_noise
        ),
        "learnt": train(overrides),
    }
    warnings.simplefilter("ignore", CollapseWarning)
    print("| model | unscented | Gauss-Hermite | particle filter |\n|---|---|---|---|")
    for name, model in models.items():
        engines = (
            UnscentedKalmanFilter(model),
            UnscentedKalmanFilter(model, rule="gauss_hermite"),
            ParticleFilter(model, NUM_PARTICLES),
        )
        print(f"| {name} |", *(f"{nll(engine, y):.3f} |" for engine in engines), flush=True)
    linear = LinearGaussianSSM(config.model.state_dim, y.shape[2]).double()
    fit(linear, parts["train"]["y"], tol=0.01, seed=0)
    print(f"| linear, by EM | {nll(linear, y):.3f} (exact) | | |")


if __name__ == "__main__":
    main()
