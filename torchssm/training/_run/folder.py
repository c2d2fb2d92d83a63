"""A run's output folder: which one it is, and what may happen to an earlier run in it."""

import json
import math
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

from torchssm.storage.internal import write_atomically

_CONFIG = "config.yaml"
_RESULTS = (
    *("metrics.json", "parameters.json", "model.safetensors"),
    *("report.html", "states.png", "forecast.png", "backtest.png", "confusion.png"),
)
# Those that a run resumes from go first, so that a half-cleared folder can still be resumed.
_CHECKPOINTS = ("baseline_last.ckpt", "last.ckpt", "baseline.ckpt", "best.ckpt")
RUN_FILES = (_CONFIG, *_RESULTS, *_CHECKPOINTS)
_UNFINISHED = f".{'[0-9a-f]' * 32}.partial"  # what a kill during `write_atomically` leaves
_LOGS = ("metrics.csv", "hparams.yaml", "events.out.tfevents.*")
_FREE_ON_RESUME = {  # they do not change the path that training takes
    *("output_dir", "resume", "overwrite", "logger", "report", "forecast"),
    *("trainer.max_epochs", "trainer.enable_progress_bar", "trainer.log_every_n_steps"),
}


def check_switches(settings: dict[str, Any]) -> None:
    for key in ("resume", "overwrite"):
        if not isinstance(settings[key], bool):
            raise ValueError(
                f"{key} is true or false, got {settings[key]!r}. Name the run's folder in "
                "output_dir."
            )
    if settings["resume"] and settings["overwrite"]:
        raise ValueError("resume=true keeps a run and overwrite=true deletes it. Choose one.")
    if settings["resume"] and settings["output_dir"] is None:
        raise ValueError("resume=true needs the folder of the run. Add output_dir=... too.")


def claim_folder(settings: dict[str, Any]) -> Path:
    """Return the folder to write to, which then holds this run's config and no other's results."""
    folder = _chosen_folder(settings["output_dir"])
    earlier = _earlier_config(folder)
    if earlier is None:
        _check_vacant(folder)
    elif settings["resume"]:
        _check_same(earlier, settings, folder)
        _delete(folder, (*_RESULTS, _UNFINISHED))
    elif settings["overwrite"]:
        _delete(folder, (*_RESULTS, *_CHECKPOINTS, _UNFINISHED))
        _delete_logs(folder)
    else:
        raise FileExistsError(
            f"{folder} holds an earlier run. Add resume=true to carry it on or overwrite=true to "
            "replace it, or choose another output_dir."
        )
    folder.mkdir(parents=True, exist_ok=True)
    text = OmegaConf.to_yaml(as_recorded(settings, folder))
    write_atomically(folder / _CONFIG, text.encode())
    return folder


def as_recorded(settings: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The switches belong to one command: running a stored config must delete nothing."""
    return settings | {"output_dir": str(folder), "resume": False, "overwrite": False}


def write_json(path: Path, values: dict[str, Any]) -> None:
    write_atomically(path, (json.dumps(values, indent=2) + "\n").encode())


def _chosen_folder(given: str | None) -> Path:
    root = None if given is None else Path(str(given)).expanduser()
    hydra: Any = HydraConfig.get() if HydraConfig.initialized() else OmegaConf.create()
    if (number := OmegaConf.select(hydra, "job.num")) is not None:  # one run of a sweep
        return (root or Path(str(hydra.sweep.dir).partition("/.hydra/")[0])) / str(number)
    return root or _fresh_folder(Path("outputs", time.strftime("%Y-%m-%d_%H-%M-%S")))


def _fresh_folder(folder: Path) -> Path:
    while True:
        with suppress(FileExistsError):
            folder.mkdir(parents=True)
            return folder
        folder = folder.with_name(f"{folder.name}+")  # another run began in the same second


def _earlier_config(folder: Path) -> dict[str, Any] | None:
    """Return the config that a run left here. A user's own config.yaml is none."""
    try:
        config: Any = OmegaConf.to_container(OmegaConf.load(folder / _CONFIG))
    except (OSError, ValueError, yaml.YAMLError):
        return None
    is_run = isinstance(config, dict) and {"measured", "model", "method"} <= config.keys()
    return config if is_run else None


def _check_vacant(folder: Path) -> None:
    if folder.is_file():
        raise NotADirectoryError(f"output_dir must be a folder, and {folder} is a file.")
    for name in RUN_FILES:
        if (folder / name).exists():
            raise FileExistsError(
                f"The run would replace {folder / name}, and no {_CONFIG} of an earlier run "
                "accounts for that file. Move it, or choose another output_dir."
            )


def _check_same(earlier: dict[str, Any], settings: dict[str, Any], folder: Path) -> None:
    for key, before, now in _differences(earlier, settings):
        change = (
            "other data" if key.startswith("measured") else f"{key}={before}, and this has {now}"
        )
        raise ValueError(
            f"Cannot resume: the run in {folder} had {change}. Repeat its command, or start "
            "afresh with overwrite=true in place of resume=true."
        )


def _differences(before: Any, now: Any, key: str = "") -> Iterator[tuple[str, Any, Any]]:
    if key in _FREE_ON_RESUME:
        return
    if isinstance(before, dict) and isinstance(now, dict):
        for name in before | now:
            yield from _differences(before.get(name), now.get(name), f"{key}.{name}".lstrip("."))
    elif not _is_close(before, now):
        yield key, before, now


def _is_close(before: Any, now: Any) -> bool:
    """Measurements of the same data may be rounded differently on another machine."""
    if isinstance(before, list) and isinstance(now, list):
        return len(before) == len(now) and all(map(_is_close, before, now))
    if isinstance(before, float) and isinstance(now, float):
        return math.isclose(before, now, rel_tol=1e-12)
    return before == now


def _delete(folder: Path, patterns: tuple[str, ...]) -> None:
    for path in [path for pattern in patterns for path in folder.glob(pattern)]:
        path.unlink()


def _delete_logs(folder: Path) -> None:
    for version in list(folder.glob("logs/version_*/")):
        _delete(version, _LOGS)
        with suppress(OSError):  # it holds something else too
            version.rmdir()
