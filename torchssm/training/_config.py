"""Where the configs are, and composing them from Python."""

from pathlib import Path

from hydra import compose, initialize_config_dir
from hydra.utils import get_object
from omegaconf import DictConfig, OmegaConf

# A wheel holds the configs inside the package; a checkout has them beside it.
_PACKAGE = Path(__file__).resolve().parents[1]
CONFIGS = (_PACKAGE if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent) / "configs"

OmegaConf.register_new_resolver(
    "torchssm.either", lambda value, default: default if value is None else value, replace=True
)


def _is_compilable(target: str, precision: str | int) -> bool:
    """An experiment that compiles must still run when the command changes either of these."""
    applies = getattr(get_object(target), "is_compilable", False) is True
    return applies and "mixed" not in str(precision)


OmegaConf.register_new_resolver("torchssm.compilable", _is_compilable, replace=True)


def compose_config(*overrides: str) -> DictConfig:
    """Return the config that these command-line arguments describe."""
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return compose("train", list(overrides))
