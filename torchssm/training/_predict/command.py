"""`torchssm predict`: from a run's folder and a new file to a folder of CSV files."""

import os
import re
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import yaml

from torchssm import compiler
from torchssm._core import check_count
from torchssm.data import Table, read_table
from torchssm.data.internal import READING_OPTIONS, suggestion
from torchssm.filters import StateSpaceEngine
from torchssm.models import SequenceModel
from torchssm.storage import load
from torchssm.training._compiling import check_compilable, describe_loop
from torchssm.training._config import CONFIGS
from torchssm.training._predict.frames import write_csv
from torchssm.training._predict.future import changed_column
from torchssm.training._predict.predict import PARTS, Predictions, predict
from torchssm.training._replacing import replacing

_EXAMPLE = "torchssm predict RUN data.path=new.csv"
_VERBATIM = ("data.path", "output_dir", "separator", "decimal", "data.separator", "data.decimal")
_WORDS = {"": None, "null": None, "true": True, "false": False}
_NUMBER = re.compile(r"[-+]?((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_ITEM = re.compile(r"""\s*("[^"]*"|'[^']*'|[^,]+)\s*""")
_FORECAST_DEFAULTS = {"horizon": 10, "coverage": 0.95}
_SEPARATORS = (",", ";", "\t", "|")


def predict_command(arguments: list[str]) -> None:
    """Write the predictions that a command line asks for, and say what was written."""
    run, settings = _parse(arguments)
    saved = _model_path(run)
    if settings["output_dir"] is not None:
        _check_free(Path(settings["output_dir"]).expanduser(), settings)
    model = load(saved).double().eval()
    _sharpen(model, check_count("num_particles", settings["num_particles"]))
    if settings["compile"]:
        check_compilable(model)
        model = compiler.compile(model)
    table = _read(model, settings["data"])
    style = _csv_style(settings, table)
    options = _forecast_options(settings, saved.with_name("config.yaml"))
    options |= {key: settings[key] for key in ("num_samples", "seed")}
    if sources := list(dict.fromkeys(filter(None, map(changed_column, table.columns)))):
        options["undifferenced"] = _read(model, settings["data"] | {"columns": sources})
    result = predict(model, table, **options)
    folder = _output_folder(settings, saved.parent)
    _write(result, folder, style)
    for name, frame in result.frames.items():
        print(f"{folder / name}.csv: {len(frame)} row{'s' * (len(frame) != 1)}")
    for note in result.notes:
        print(f"note: {note}")
    if settings["compile"]:
        print(describe_loop("the last prediction", model))


def _parse(arguments: list[str]) -> tuple[Path, dict[str, Any]]:
    """Return the run and the settings. Paths are taken as typed, so they need no inner quotes."""
    settings = yaml.safe_load((CONFIGS / "predict.yaml").read_text("utf-8"))
    reading = ("path", "columns", "time", "sequence", "inputs", "labels", *READING_OPTIONS)
    keys = [*(key for key in settings if key != "data"), *(f"data.{name}" for name in reading)]
    runs = []
    for argument in arguments:
        key, is_pair, text = argument.partition("=")
        if not is_pair or os.path.isdir(argument):
            runs.append(argument)
        elif key not in keys:
            raise ValueError(f"There is no key {key!r}. {suggestion(key, keys)}")
        else:
            group = settings["data"] if key.startswith("data.") else settings
            group[key.removeprefix("data.")] = _value(key, text)
    if len(runs) == 2 and not settings["data"]["path"]:
        settings["data"]["path"] = runs.pop()
    if len(runs) != 1:
        raise ValueError(f"Name one run's folder, then key=value pairs: {_EXAMPLE}")
    if not settings["data"]["path"]:
        raise ValueError(f"data.path needs a value: {_EXAMPLE}")
    for key in ("overwrite", "compile"):
        if not isinstance(settings[key], bool):
            raise ValueError(f"{key} must be true or false, got {settings[key]!r}.")
    return Path(runs[0]).expanduser(), settings


def _value(key: str, text: str) -> Any:
    """Read a value as `torchssm train` does. YAML would misread names such as No, - and 010."""
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return text[1:-1]
    if key in _VERBATIM and text != "null":
        return text
    if text.startswith("[") and text.endswith("]"):
        return [_value(key, item.strip()) for item in _ITEM.findall(text[1:-1].strip())]
    if _NUMBER.fullmatch(text):
        return int(text) if text.lstrip("+-").isdigit() else float(text)
    return _WORDS.get(text.lower(), text)


def _model_path(run: Path) -> Path:
    path = run if run.is_file() else run / "model.safetensors"
    if not path.is_file():
        raise FileNotFoundError(
            f"There is no {path}. RUN is the output_dir of a `torchssm train` that has finished."
        )
    return path


def _sharpen(model: SequenceModel, least: int) -> None:
    """The few draws that suit a training bound would make noisy results."""
    name = "num_particles" if isinstance(model, StateSpaceEngine) else "num_samples"
    if model.is_stochastic and hasattr(model, name):
        setattr(model, name, max(getattr(model, name), least))


def _read(model: SequenceModel, options: dict[str, Any]) -> Table:
    schema = model.metadata.get("schema")
    if not schema and "columns" not in options:
        raise ValueError(
            "This model was not trained on a table, so it knows no column names. Give its "
            f"{model.obs_dim} observed columns in order as 'data.columns=[a,b]', with data.time, "
            "data.sequence and data.inputs if the file has them."
        )
    return read_table(**options, schema=schema or None)


def _forecast_options(settings: dict[str, Any], config: Path) -> dict[str, Any]:
    """Take each from the command, or else from the run, whose config is read as plain values."""
    try:
        trained = yaml.safe_load(config.read_bytes()) if config.is_file() else None
    except yaml.YAMLError as error:
        raise ValueError(f"{config} is not plain YAML. Restore it, or remove it.") from error
    scored = trained.get("forecast") if isinstance(trained, dict) else None
    sources = settings, scored if isinstance(scored, dict) else {}, _FORECAST_DEFAULTS
    return {
        key: next(source[key] for source in sources if source.get(key) is not None)
        for key in _FORECAST_DEFAULTS
    }


def _csv_style(settings: dict[str, Any], table: Table) -> tuple[str, str]:
    """Write as the new file was written, since that is what the user's spreadsheet reads."""
    mark = settings["decimal"] or table.schema.get("decimal")
    semicolons = mark == "," or table.schema.get("separator") == ";"
    separator = settings["separator"] or (";" if semicolons else ",")
    separator = "\t" if separator == "tab" else separator
    if separator not in _SEPARATORS:
        raise ValueError(f"separator must be a comma, ';', '|' or tab; got {separator!r}.")
    # The reader notes a decimal comma, so other fractions had points. With neither to go by,
    # semicolons are the sign of a spreadsheet that expects commas.
    if mark is None and separator == ";" and not table.y.nan_to_num().frac().any():
        mark = ","
    decimal = settings["decimal"] or (separator != "," and mark) or "."
    if decimal not in (".", ",") or decimal == separator:
        raise ValueError(f"decimal must be '.', or ',' along with 'separator=;'. Got {decimal!r}.")
    return separator, decimal


def _check_free(folder: Path, settings: dict[str, Any]) -> None:
    if folder.is_file():
        raise FileExistsError(f"output_dir must be a folder, but {folder} is a file.")
    source = Path(settings["data"]["path"]).expanduser()
    for path in filter(Path.exists, (folder / f"{name}.csv" for name in PARTS)):
        if source.exists() and path.samefile(source):
            raise FileExistsError(f"{path} is the file to read. Choose another output_dir.")
        if not settings["overwrite"]:
            raise FileExistsError(f"{path} exists. Choose another output_dir, or overwrite=true.")


def _output_folder(settings: dict[str, Any], run: Path) -> Path:
    if settings["output_dir"] is not None:
        folder = Path(settings["output_dir"]).expanduser()
        _check_free(folder, settings)  # again: predicting may have taken a while
        folder.mkdir(parents=True, exist_ok=True)
        return folder
    stem, numbers = Path(settings["data"]["path"]).stem, count(2)
    folder = run / "predictions" / stem
    folder.parent.mkdir(exist_ok=True)
    while True:
        try:
            folder.mkdir()
            return folder
        except FileExistsError:
            folder = folder.with_name(f"{stem}_{next(numbers)}")


def _write(result: Predictions, folder: Path, style: tuple[str, str]) -> None:
    """Put the files in place once all are whole, and leave no earlier one to pass for new."""
    with TemporaryDirectory(dir=folder, prefix=".partial") as draft:
        for name, frame in result.frames.items():
            write_csv(frame, Path(draft, f"{name}.csv"), *style)
        with replacing(folder, [f"{name}.csv" for name in PARTS]) as move_in:
            for name in result.frames:
                move_in(Path(draft, f"{name}.csv"))
