"""Speaker recognition on Japanese Vowels: generative and discriminative training, and hmmlearn.

python experiments/vowels_study.py            # test accuracy of seeds 0 to 4
python experiments/vowels_study.py --select   # cross-validate the settings on training data
"""

import argparse
import logging
import tempfile
import warnings
from importlib.resources import files
from pathlib import Path
from statistics import fmean

import numpy as np
import torch
from hmmlearn.hmm import GaussianHMM

from torchssm import HMM, emissions, fit
from torchssm.data import load_dataset
from torchssm.reporting._tables import format_table
from torchssm.training import compose_config, one_per_class, run

SEEDS = range(5)
FOLDS = range(5)
TEMPERATURES = (1, 10, 100)
FLOORS = (1e-6, 0.03, 0.1, 0.2, 0.4)


def accuracies(folder: Path, *overrides: str) -> dict[str, float]:
    """Run the experiment, whose baseline is the discriminative fit."""
    quiet = ("report=null", "logger=none", f"output_dir={tempfile.mkdtemp(dir=folder)}")
    metrics = run(compose_config("experiment=vowels_classifier", *quiet, *overrides))
    return {
        "generative": metrics["test/accuracy"],
        "discriminative": metrics["baseline/test/accuracy"],
    }


def averaged(runs: list[dict[str, float]]) -> dict[str, float]:
    return {name: fmean(scores[name] for scores in runs) for name in runs[0]}


def write_fold(folder: Path, fold: int) -> list[str]:
    """Hold out every fifth training utterance, and return the overrides that read the result."""
    source = files("torchssm.data") / "tables" / "japanese_vowels_train.csv"
    header, *rows = source.read_text("utf-8").splitlines()
    overrides = ["data=table", "data.sequence=utterance", "data.labels=speaker"]
    for key, held_out in (("path", False), ("test_path", True)):
        kept = [row for row in rows if (int(row.split(",")[0]) % len(FOLDS) == fold) == held_out]
        path = folder / f"{key}_{fold}.csv"
        path.write_text("\n".join([header, *kept]), "utf-8")
        overrides.append(f"data.{key}={path}")
    return overrides


def cross_validate(folder: Path) -> dict[str, dict[str, float]]:
    folds = [write_fold(folder, fold) for fold in FOLDS]
    folds = [[*fold, f"model.variance_floor={FLOORS[0]}"] for fold in folds]
    for floor in FLOORS:
        print(f"variance floor {floor:g}: {fmean(by_em(floor, fold) for fold in FOLDS):.4f}")
    return {
        f"temperature {value}": averaged(
            [accuracies(folder, *fold, f"model.temperature={value}") for fold in folds]
        )
        for value in TEMPERATURES
    }


def by_em(floor: float, fold: int) -> float:
    """Return the accuracy of generative training on one held-out fold."""
    table = load_dataset("japanese_vowels_train", labels="speaker")
    y, lengths, speakers = table.y, table.lengths, table.labels[:, 0]
    held = torch.arange(len(y)) % len(FOLDS) == fold
    model = one_per_class(HMM(emissions.Gaussian(2, 12, variance_floor=floor)), 9).double()
    fit(model, y[~held], lengths[~held], labels=speakers[~held], max_iter=25, tol=0.1, seed=0)
    return (model.predict(y[held], lengths[held]) == speakers[held]).double().mean().item()


def by_hmmlearn(seed: int) -> float:
    """Return the test accuracy of hmmlearn's HMMs of the same size, at its default priors."""
    train, train_speakers = utterances("japanese_vowels_train")
    test, test_speakers = utterances("japanese_vowels_test")
    scores = []
    for speaker in np.unique(train_speakers):
        own = [y for y, label in zip(train, train_speakers, strict=True) if label == speaker]
        peer = GaussianHMM(2, "full", n_iter=100, random_state=seed)
        peer.fit(np.concatenate(own), [len(y) for y in own])
        scores.append([peer.score(y) for y in test])
    return float((np.argmax(scores, axis=0) == test_speakers).mean())


def utterances(name: str) -> tuple[list[np.ndarray], np.ndarray]:
    table = load_dataset(name, labels="speaker")
    sequences = [y[:length].numpy() for y, length in zip(table.y, table.lengths, strict=True)]
    return sequences, table.labels[:, 0].numpy()


def score_seeds(folder: Path) -> dict[str, dict[str, float]]:
    runs = {
        f"seed {seed}": accuracies(folder, f"seed={seed}") | {"hmmlearn": by_hmmlearn(seed)}
        for seed in SEEDS
    }
    return runs | {"mean": averaged(list(runs.values()))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--select", action="store_true", help="cross-validate the settings")
    study = cross_validate if parser.parse_args().select else score_seeds
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="pytorch_lightning")
    with tempfile.TemporaryDirectory() as folder:
        print(format_table(study(Path(folder))))


if __name__ == "__main__":
    main()
