"""The `torchssm` command, and `train.py`. Each command imports only what it needs."""

import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from functools import partial
from typing import Any
from unittest.mock import patch

from torchssm import __version__
from torchssm.training._config import CONFIGS

_USAGE = """\
usage: torchssm train [GROUP=CHOICE ...] [KEY=VALUE ...]
       torchssm predict RUN data.path=FILE [KEY=VALUE ...]

commands:
  train    Fit a model, and write it with its metrics and a report to output_dir.
  predict  Apply a trained model to a file: states, filled gaps, anomalies and a forecast.
  `torchssm COMMAND --help` shows every key, and `torchssm --version` the version.

your own file:
  torchssm train data=table data.path=my.csv data.time=date method=em output_dir=run
  torchssm predict run data.path=new.csv

experiments (torchssm train experiment=NAME):
"""
_PREDICT_USAGE = """\
usage: torchssm predict RUN data.path=FILE [KEY=VALUE ...]

RUN is the output_dir of `torchssm train`. FILE has the columns that the model was trained on.
Writes states.csv (or classes.csv), imputed.csv, anomalies.csv and forecast.csv.
To give a model its future inputs, end FILE with rows that hold inputs and no observations.

keys, with their defaults:
"""
_COMMANDS = ("train", "predict")
_HELP = {"-h", "--help"}
_IRRELEVANT_WARNINGS = (
    ".*does not have many workers",  # the data is already in memory
    "Checkpoint directory .* exists and is not empty",  # config.yaml is there
    ".*LeafSpec",  # between Lightning and torch
)


def main() -> None:
    """Run the command that `sys.argv` names. HYDRA_FULL_ERROR=1 shows tracebacks."""
    command, *arguments = sys.argv[1:] or ["--help"]
    if command in _HELP:
        print(_USAGE + _experiments())
    elif command == "--version":
        print(f"torchssm {__version__}")
    elif command == "train":
        train(arguments)
    elif command == "predict":
        predict(arguments)
    else:
        meant = "".join(f"Did you mean {x!r}? " for x in get_close_matches(command, _COMMANDS, 1))
        sys.exit(f"error: There is no command {command!r}. {meant}See `torchssm --help`.")


def train(arguments: list[str] | None = None) -> None:
    """Run the config that the arguments describe; by default those of `sys.argv`."""
    import hydra

    from torchssm.training._errors import USER_ERRORS, explain
    from torchssm.training._quoting import as_overrides
    from torchssm.training._run.run import run

    typed = sys.argv
    arguments = as_overrides(typed[1:] if arguments is None else arguments)
    describe = partial(explain, overrides=arguments)
    briefly = partial(_brief_errors, USER_ERRORS, describe, _wants_tracebacks())

    @hydra.main(config_path=str(CONFIGS), config_name="train", version_base="1.3")
    def job(config: Any) -> None:
        # Errors are caught before Hydra adds a heading of its own. Lightning starts further
        # processes from `sys.argv`, which must name the command again.
        with briefly(), patch.object(sys, "argv", typed):
            run(config)

    # The variable makes Hydra pass errors on, rather than print them in its own way.
    passing_on = patch.dict(os.environ, HYDRA_FULL_ERROR="1")
    with briefly(), passing_on, patch.object(sys, "argv", [typed[0], *arguments]), _quietly():
        job()


def predict(arguments: list[str]) -> None:
    """Apply a run's model to the file that the arguments name."""
    if not arguments or _HELP.intersection(arguments):
        print(_PREDICT_USAGE + (CONFIGS / "predict.yaml").read_text("utf-8"), end="")
        return
    from torchssm.compiler import CompileError
    from torchssm.training._compiling import in_command_words
    from torchssm.training._predict.command import predict_command

    kinds = (CompileError, OSError, TypeError, ValueError)
    with _brief_errors(kinds, in_command_words, _wants_tracebacks()), _quietly():
        predict_command(arguments)


def _wants_tracebacks() -> bool:
    return os.environ.get("HYDRA_FULL_ERROR") == "1"


@contextmanager
def _brief_errors(
    kinds: tuple[type[Exception], ...], describe: Callable[[Exception], str], tracebacks: bool
) -> Iterator[None]:
    try:
        yield
    except kinds as error:
        if tracebacks:
            raise
        sys.exit(f"error: {describe(error)}")


def _experiments() -> str:
    """List each experiment with its summary, the comment on its second line."""
    paths = sorted((CONFIGS / "experiment").glob("*.yaml"))
    summaries = {path.stem: path.read_text("utf-8").splitlines()[1].lstrip("# ") for path in paths}
    width = max(map(len, summaries))
    return "\n".join(f"  {name:<{width}}  {summary}" for name, summary in summaries.items())


@contextmanager
def _quietly() -> Iterator[None]:
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings():
        for message in _IRRELEVANT_WARNINGS:
            warnings.filterwarnings("ignore", message)
        warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)
        yield
