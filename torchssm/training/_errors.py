"""Short messages for mistakes on the command line."""

import re

from hydra.errors import (
    HydraException,
    InstantiationException,
    MissingConfigException,
    OverrideParseException,
)
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from torchssm.compiler import CompileError
from torchssm.data.internal import suggestion
from torchssm.training._compiling import in_command_words
from torchssm.training._config import CONFIGS, compose_config

USER_ERRORS = (
    CompileError,
    HydraException,
    MisconfigurationException,
    OmegaConfBaseException,
    OSError,
    TypeError,
    ValueError,
)


def explain(error: BaseException, overrides: list[str]) -> str:
    """Say what went wrong, and what was probably meant."""
    if isinstance(error, InstantiationException) and error.__cause__ is not None:
        return explain(error.__cause__, overrides)
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        return f"There is no {group} {choice!r}. {suggestion(choice, error.options)}"
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} needs a value. Add {error.full_key}=... to the command."
    if isinstance(error, OverrideParseException):
        return (
            f"Cannot read {error.override!r}. Write key=value with no spaces, and quote a list or "
            "a value with special characters: 'data.columns=[a,b]', 'data.path=\"a (1).csv\"'."
        )
    if unknown := re.match(r"Could not override '([^']+)'", str(error)):
        return _unknown_key(unknown[1], overrides)
    if "logger=null" in overrides:
        return "To keep no log, write logger=none."
    return in_command_words(error).strip()


def _unknown_key(key: str, overrides: list[str]) -> str:
    """Offer the keys of the groups that the command chose, from the deepest level that exists."""
    groups = [path.name for path in CONFIGS.iterdir() if path.is_dir()]
    chosen = (item.partition("=") for item in overrides)
    shipped = [f"{k}={v}" for k, _, v in chosen if (CONFIGS / k / f"{v}.yaml").is_file()]
    node = compose_config(*shipped)
    if found := [f"{group}.{key}" for group in groups if key in set(node.get(group) or ())]:
        return f"There is no key {key!r}. Write {' or '.join(sorted(found))}."
    known = ""
    for name in key.split(".")[:-1]:
        if name not in node or not isinstance(node[name], DictConfig):
            break
        node, known = node[name], f"{known}{name}."
    names = {str(name) for name in node if not str(name).startswith("_")}
    choices = sorted(names if known else names | set(groups))
    meant = key.removeprefix(known).split(".")[0]
    return f"There is no key {key!r}. {_owners(key) or suggestion(meant, choices)}"


def _owners(key: str) -> str:
    """Name the choices of the key's group that do have it, if any."""
    group, _, name = key.partition(".")
    paths = sorted((CONFIGS / group).glob("*.yaml"))
    owners = [f"{group}={path.stem}" for path in paths if name in set(OmegaConf.load(path))]
    return f"It belongs to {' or '.join(owners)}." if owners else ""
