"""A run's output folder: which one it is, and what may happen to an earlier run in it."""

import filecmp
import json
import math
import os
import re
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchssm.storage.internal import write_atomically
from torchssm.training._building import escaped
from torchssm.training._methods.checkpoints import read_checkpoint
from torchssm.training._replacing import replacing

_CONFIG = "config.yaml"
_RESULTS = (
    *("metrics.json", "parameters.json", "model.safetensors"),
    *("report.html", "states.png", "forecast.png", "backtest.png", "confusion.png"),
)
# Those that a run resumes from go first, so that a half-cleared folder can still be resumed.
_CHECKPOINTS = ("baseline_last.ckpt", "last.ckpt", "baseline.ckpt", "best.ckpt")
RUN_FILES = (*_RESULTS, *_CHECKPOINTS, _CONFIG)
_PARTIAL = f".{'[0-9a-f]' * 32}.partial"  # what a kill during `write_atomically` leaves
_OVERWRITE, _RESUME = "overwrite", "resume"
_UNFINISHED = re.compile(rf"unfinished_({_OVERWRITE}|{_RESUME})_[0-9]+")
_VERSION = re.compile(r"version_[0-9]+")
_LOGS = ("metrics.csv", "hparams.yaml", "events.out.tfevents.*")
_FREE_ON_RESUME = {  # they do not change what is fitted, or by which method
    *("output_dir", "resume", "overwrite", "logger", "report", "forecast", "compile"),
    *("trainer.max_epochs", "trainer.enable_progress_bar", "trainer.log_every_n_steps"),
}


def check_switches(settings: dict[str, Any]) -> None:
    if not isinstance(settings["compile"], bool):
        raise ValueError(f"compile is true or false, got {settings['compile']!r}.")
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


class Claim(NamedTuple):
    folder: Path  # where the results belong
    work: Path  # where they are made: the same, or a subfolder while it holds earlier ones


@contextmanager
def claim_folder(settings: dict[str, Any]) -> Iterator[Claim]:
    """Choose where to work. Nothing of an earlier run changes before `publishing`."""
    folder = _chosen_folder(settings["output_dir"])
    work = _workplace(folder, settings)
    try:
        _delete(work, (_PARTIAL,))
        text = OmegaConf.to_yaml(escaped(as_recorded(settings, folder)))
        write_atomically(work / _CONFIG, text.encode())
        yield Claim(folder, work)
    except BaseException:
        if work != folder and not _has_progress(work, folder):
            _discard(work)
        raise


@contextmanager
def publishing(claim: Claim) -> Iterator[None]:
    """Put the new files in place of the earlier run's, which come back if the block fails."""
    folder, work = claim
    if work == folder:
        yield
        return
    # A kill between any two moves leaves no checkpoint beside another run's config.
    with replacing(folder, RUN_FILES) as move_in:
        for name in reversed(RUN_FILES):
            if (work / name).exists():
                move_in(work / name)
        yield
    if _OVERWRITE in work.name:
        _delete_logs(folder)
        for other in set(_unfinished(folder)) - {work}:
            _discard(other)
    _delete(folder, (_PARTIAL,))
    _merge(work, folder)


def _workplace(folder: Path, settings: dict[str, Any]) -> Path:
    earlier = _earlier_config(folder)
    if earlier is None:
        _check_vacant(folder)
        return folder
    if settings["overwrite"]:
        return _new_unfinished(folder, _OVERWRITE)
    if not settings["resume"]:
        raise FileExistsError(
            f"{folder} holds an earlier run. Add resume=true to carry it on or overwrite=true to "
            "replace it, or choose another output_dir."
        )
    for work in reversed(_unfinished(folder)):
        config = _earlier_config(work)
        if config is not None and not _has_links(work) and not _change(config, settings):
            return work
    if change := _change(earlier, settings):
        raise ValueError(
            f"Cannot resume: the run in {folder} had {change}. Repeat its command, or start "
            "afresh with overwrite=true in place of resume=true."
        )
    present = [name for name in _CHECKPOINTS if (folder / name).exists()]
    for name in present:
        if name.endswith("last.ckpt"):
            read_checkpoint(folder / name)  # an error should name this file, and not its copy
    if not (folder / "metrics.json").exists() and not _has_links(folder):
        return folder
    work = _new_unfinished(folder, _RESUME)
    for name in present:
        shutil.copyfile(folder / name, work / name)
    return work


def _unfinished(folder: Path) -> list[Path]:
    """Return the subfolders of runs that were to replace this one, oldest first."""
    found = [x for x in folder.iterdir() if _UNFINISHED.fullmatch(x.name) and not x.is_symlink()]
    return sorted(filter(Path.is_dir, found), key=_number)


def _new_unfinished(folder: Path, switch: str) -> Path:
    work = folder / f"unfinished_{switch}_{max(map(_number, _unfinished(folder)), default=0) + 1}"
    work.mkdir()
    return work


def _number(path: Path) -> int:
    return int(path.name.rpartition("_")[2])


def _has_links(folder: Path) -> bool:
    """Writing through a link would change a file outside the run."""
    return any((folder / name).is_symlink() for name in RUN_FILES)


def _has_progress(work: Path, folder: Path) -> bool:
    pairs = ((work / name, folder / name) for name in _CHECKPOINTS if (work / name).exists())
    return any(not old.exists() or not filecmp.cmp(new, old, shallow=False) for new, old in pairs)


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
        config: Any = OmegaConf.to_container(OmegaConf.load(folder / _CONFIG), resolve=False)
    except (OSError, ValueError, yaml.YAMLError, OmegaConfBaseException):
        return None
    is_run = isinstance(config, dict) and {"measured", "model", "method"} <= config.keys()
    return config if is_run else None


def _check_vacant(folder: Path) -> None:
    if folder.is_file():
        raise NotADirectoryError(f"output_dir must be a folder, and {folder} is a file.")
    for name in RUN_FILES:
        if os.path.lexists(folder / name):
            raise FileExistsError(
                f"The run would replace {folder / name}, and no {_CONFIG} of an earlier run "
                "accounts for that file. Move it, or choose another output_dir."
            )


def _change(earlier: dict[str, Any], settings: dict[str, Any]) -> str | None:
    """Describe the first difference that rules out resuming. Stored text is only compared."""
    differences = _differences(earlier, escaped(settings))
    # A changed key explains other data, so it is named first.
    for key, before, now in sorted(differences, key=lambda each: each[0].startswith("measured")):
        if key == "measured.fingerprint":
            if before is not None:  # torchssm 0.1 took none
                return "other data: some values have changed, or the order of the rows"
        elif key.startswith("measured"):
            return "other data"
        else:
            return f"{key}={before}, and this has {now}"
    return None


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
        if version.is_symlink():
            continue
        _delete(version, _LOGS)
        with suppress(OSError):  # it holds something else too
            version.rmdir()


def _discard(work: Path) -> None:
    _delete(work, (*RUN_FILES, _PARTIAL))
    _delete_logs(work)
    for folder in (work / "logs", work):
        with suppress(OSError):
            folder.rmdir()


def _merge(source: Path, target: Path) -> None:
    """Move what a folder holds into another. Logs take the next free `version_N` there."""
    for path in sorted(source.iterdir(), key=lambda path: (len(path.name), path.name)):
        place = target / path.name
        if _VERSION.fullmatch(path.name):
            taken = [_number(x) for x in target.iterdir() if _VERSION.fullmatch(x.name)]
            path.rename(target / f"version_{max(taken, default=-1) + 1}")
        elif all(x.is_dir() and not x.is_symlink() for x in (path, place)):
            _merge(path, place)
        elif not os.path.lexists(place):
            path.rename(place)
    with suppress(OSError):  # something stayed, as its name is taken
        source.rmdir()
