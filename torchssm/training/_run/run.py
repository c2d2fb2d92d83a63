"""One run, from a config to a folder of results."""

import uuid
import warnings
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from omegaconf import DictConfig, OmegaConf
from pytorch_lightning import Trainer

from torchssm import compiler
from torchssm._core import check_count
from torchssm.data import Table
from torchssm.learning.internal import is_noisy
from torchssm.models import Classifies, SequenceModel
from torchssm.models.internal import Driver, with_driver
from torchssm.parameters import Part
from torchssm.storage import save
from torchssm.training._building import build
from torchssm.training._compiling import check_compilable, describe_loop
from torchssm.training._data.datamodule import SequenceDataModule
from torchssm.training._data.fingerprint import fingerprint
from torchssm.training._data.splits import model_arguments, scored_lengths
from torchssm.training._methods.base import Job, Method
from torchssm.training._methods.callbacks import Curves
from torchssm.training._methods.checkpoints import CheckpointFiles, build_model
from torchssm.training._methods.em import EMMethod, LBFGSMethod
from torchssm.training._methods.task import SequenceTask
from torchssm.training._run.folder import (
    Claim,
    as_recorded,
    check_switches,
    claim_folder,
    publishing,
    write_json,
)
from torchssm.training._run.progress import EpochProgress
from torchssm.training._run.ranks import check_strategy, join_ranks
from torchssm.training._scoring.forecasts import Forecasts, ForecastScoring

_LARGE_ALPHABET = 10_000
_MOST_LISTED = 20_000  # numbers in parameters.json


class Fit(NamedTuple):
    model: SequenceModel
    metrics: dict[str, float]
    forecasts: Forecasts | None = None


class Outcome(NamedTuple):
    """What a finished run hands to the function that its `report` config names.

    Attributes:
        fits: By method, the run's own and then the baseline. Each has `model`, `metrics` and
            `forecasts`.
        seasonal_naive: That baseline's forecasts, if forecasts were scored.
        curves: The learning curves, under the keys of `fits`.
    """

    fits: dict[str, Fit]
    data: SequenceDataModule
    folder: Path
    seasonal_naive: Forecasts | None = None
    config: dict[str, Any] = {}  # noqa: RUF012 (never changed)
    curves: dict[str, Curves] = {}  # noqa: RUF012 (never changed)


def run(config: DictConfig) -> dict[str, float]:
    """Fit, score and report what a config describes. Returns the contents of metrics.json."""
    data = build(_resolved(config.data), _convert_="all")
    settings = _settings(config, data)
    method, baseline = build(settings["method"]), build(settings["baseline"])
    report = build(settings["report"], _partial_=True)
    _rehearse(settings, data, method)
    if settings["baseline_model"] and baseline is not None:
        other = {"model": settings["baseline_model"], "compile": False}  # it need not compile
        _rehearse(settings | other, data, baseline)
    wanted = settings["forecast"] and settings["forecast"].get("horizon") is not None
    scoring = ForecastScoring(**settings["forecast"]) if wanted else None
    naive = scoring(None, data) if scoring else None  # first, as it meets any mistake
    trainer = _trainer(settings, Path(), logger=False)
    with ExitStack() as stack:
        own = stack.enter_context(claim_folder(settings)) if trainer.is_global_zero else None
        folder, work = _shared_folders(own, trainer)
        outcome = Outcome({}, data, folder, naive, as_recorded(settings, folder), {})

        fit, outcome.curves[method.name] = _fit(method, _job(outcome, work), scoring)
        outcome.fits[method.name] = fit
        if own is not None:  # before the baseline, which may be slow or fail
            fit.model.metadata["schema"] = data.table.schema
            save(fit.model, work / "model.safetensors")
        if not settings["baseline_model"]:
            baseline = _comparable(baseline, method, fit.model)
        metrics = fit.metrics | _baseline_metrics(outcome, work, baseline, scoring)
        if own is not None:
            write_json(work / "parameters.json", _listed(fit.model))
            write_json(work / "metrics.json", metrics)
            with publishing(own):
                if report is not None:
                    report(outcome)
    return metrics


def _baseline_metrics(
    outcome: Outcome, work: Path, baseline: Method | None, scoring: ForecastScoring | None
) -> dict[str, float]:
    """Fit the baseline into `outcome`. Return its scores and those of the seasonal-naive one."""
    metrics: dict[str, float] = {}
    if baseline is not None:
        fit, curves = _fit(baseline, _job(outcome, work, is_baseline=True), scoring)
        name = type(fit.model).__name__ if outcome.config["baseline_model"] else baseline.name
        outcome.fits[name], outcome.curves[name] = fit, curves
        metrics |= {f"baseline/{k}": v for k, v in fit.metrics.items()}
    if outcome.seasonal_naive is not None:
        metrics |= {f"seasonal_naive/{k}": v for k, v in outcome.seasonal_naive.metrics.items()}
    return metrics


def _job(outcome: Outcome, folder: Path, is_baseline: bool = False) -> Job:
    config = outcome.config
    best, last = "best.ckpt", "last.ckpt"
    if is_baseline:
        config = config | {"model": config["baseline_model"] or config["model"]}
        best, last = "baseline.ckpt", "baseline_last.ckpt"
    return Job(
        outcome.data, config, folder / best, folder / last, partial(_trainer, config, folder)
    )


def _shared_folders(claim: Claim | None, trainer: Trainer) -> tuple[Path, Path]:
    """The first process claims the folders before it starts the others, and then tells them."""
    join_ranks(trainer)
    return trainer.strategy.broadcast((claim.folder, claim.work) if claim else (Path(), Path()))


def _comparable(baseline: Method | None, method: Method, model: SequenceModel) -> Method | None:
    """Return the baseline if it is another way to fit the run's own model."""
    if isinstance(baseline, EMMethod):
        if is_noisy(model) or isinstance(method, EMMethod):
            return None
        is_solved = any(part.closed_form() for part in model.modules() if isinstance(part, Part))
        if not is_solved or model.default_method() == "lbfgs":
            return LBFGSMethod(**vars(baseline))  # EM would take the same steps, more slowly
    return None if baseline is None or baseline.name == method.name else baseline


def _resolved(config: Any) -> Any:
    return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)


def _settings(config: DictConfig, data: SequenceDataModule) -> dict[str, Any]:
    """Return the config as plain values, with the data's measurements filled in."""
    filled = OmegaConf.merge(config, {"measured": data.measure()})
    settings = _resolved(filled)
    settings.setdefault("compile", False)  # a config of torchssm 0.1 has no such key
    settings["measured"]["fingerprint"] = fingerprint(data.parts, data.table)
    check_count("seed", settings["seed"], least=0)
    check_switches(settings)
    check_count("trainer.max_epochs", settings["trainer"]["max_epochs"])
    for key in ("baseline", "baseline_model", "report", "forecast"):
        if not isinstance(settings[key], dict | None):
            raise ValueError(f"Write {key}=null to skip the {key}; got {settings[key]!r}.")
    return settings


def _rehearse(settings: dict[str, Any], data: SequenceDataModule, method: Method) -> None:
    """Meet mistakes in the config or the data before training, and before making a folder."""
    check_strategy(_trainer(settings, Path()))
    _check_alphabet(settings["model"].get("num_symbols"), data)
    model = build_model(settings)
    method.check(model, data)
    if settings["compile"]:
        check_compilable(model, settings["trainer"]["precision"])
    _check_columns(model, data.table)
    if data.window is not None and isinstance(model, Classifies):
        raise ValueError("A classifier is trained on whole sequences. Write data.window=null.")
    for part in data.parts.values():
        if "context" in part and isinstance(model, Classifies):
            raise ValueError(
                "A classifier must be scored on sequences that it was not trained on. Write "
                "data.split=sequences."
            )
        for piece in part.pieces():
            model.prepare_batch(**model_arguments(piece))


def _check_columns(model: SequenceModel, table: Table) -> None:
    if table.inputs is not None and model.input_dim == 0:
        raise ValueError(
            "data.inputs names columns, but this model takes no inputs. Leave them out, or choose "
            "a model that does, such as model=io_hmm, ar_hmm, linear_gaussian or structural."
        )
    if table.symbols and not any(getattr(part, "is_discrete", False) for part in model.modules()):
        warnings.warn(
            f"The categories of {', '.join(table.symbols)} are fitted as the numbers 0, 1, ... "
            "If that is not meant, write model=categorical_hmm or change data.columns.",
            stacklevel=2,
        )


def _check_alphabet(num_symbols: Any, data: SequenceDataModule) -> None:
    """An alphabet that is large, and larger than the data, comes from codes such as 20240131."""
    if isinstance(num_symbols, int) and num_symbols > max(_LARGE_ALPHABET, data.table.y.numel()):
        raise ValueError(
            f"model.num_symbols is {num_symbols}, far more symbols than the data can fill. It is "
            "the largest value plus 1 by default: number the symbols 0, 1, 2, ... with no gaps, or "
            "use model=poisson_hmm for counts."
        )


def _trainer(settings: dict[str, Any], folder: Path, **changes: Any) -> Trainer:
    # Under SLURM, Lightning loads any hpc_ckpt_N.ckpt in its root. This one is not yet on disk.
    root = folder / f"lightning_{uuid.uuid4().hex}"
    options = {"default_root_dir": str(root), "enable_checkpointing": "callbacks" in changes}
    if "logger" not in changes:
        logger = settings["logger"]
        options["logger"] = build(logger, save_dir=str(folder)) if logger else False
    if "callbacks" not in changes:
        options["enable_progress_bar"] = False
    elif settings["trainer"]["enable_progress_bar"]:
        changes["callbacks"] = [*changes["callbacks"], EpochProgress()]
    trainer = build(settings["trainer"], _partial_=True, _convert_="all")(**options, **changes)
    trainer.strategy.checkpoint_io = CheckpointFiles()
    return trainer


def _fit(method: Method, job: Job, scoring: ForecastScoring | None) -> tuple[Fit, Curves]:
    torch.manual_seed(job.config["seed"])
    model = build_model(job.config)
    if is_compiled := job.config["compile"] and model.is_compilable:
        model = compiler.compile(model)
    tells = is_compiled and job.make_trainer(logger=False).is_global_zero
    curves = method(model, job)
    if tells and compiler.explain(model) != "not called yet":  # a finished fit is not repeated
        print(describe_loop(f"the {method.name} fit", model))
    if isinstance(method, EMMethod):  # it runs outside Lightning, so nothing has been logged
        _log(curves, job.make_trainer())
    torch.manual_seed(job.config["seed"])  # scores do not depend on where a run was resumed
    metrics = _evaluate(model.eval(), job)
    if tells:
        print(describe_loop("scoring", model))
    forecasts = scoring(model.eval(), job.data) if scoring else None
    if is_compiled:  # a report calls each verb once, which would not repay compiling it
        model = with_driver(model, Driver())
    return Fit(model, metrics | (forecasts.metrics if forecasts else {}), forecasts), curves


def _log(curves: Curves, trainer: Trainer) -> None:
    for logger in trainer.loggers:
        for step, values in enumerate(zip(*curves.values(), strict=True)):
            logger.log_metrics(dict(zip(curves, values, strict=True)), step)
        logger.finalize("success")


def _evaluate(model: SequenceModel, job: Job) -> dict[str, float]:
    trainer, task = job.make_trainer(logger=False), SequenceTask(model)
    metrics: dict[str, float] = {}
    for part in job.data.parts:
        (scores,) = trainer.test(task, job.data.loader(part), verbose=False)
        metrics |= {name.replace("test", part, 1): value for name, value in scores.items()}
    num_steps = int(scored_lengths(job.data.parts["train"]).sum())
    return {"train/log_likelihood": -metrics["train/nll"] * num_steps} | metrics


def _listed(model: SequenceModel) -> dict[str, Any]:
    """Return the parameters' values. The largest give way to their shapes, to bound the file."""
    values = dict(model.named_values())
    listed: dict[str, Any] = {name: {"shape": list(value.shape)} for name, value in values.items()}
    room = _MOST_LISTED
    for name in sorted(values, key=lambda name: values[name].numel()):
        room -= values[name].numel()
        if room >= 0:
            listed[name] = values[name].tolist()
    return listed
