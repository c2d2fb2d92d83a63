"""Training through Lightning and Hydra, and applying what was trained to a new table."""

from typing import TYPE_CHECKING

from torchssm._lazy import lazy_exports

if TYPE_CHECKING:
    from torchssm.training._checkpoints import load_checkpoint
    from torchssm.training._config import compose_config
    from torchssm.training._datamodule import SequenceDataModule
    from torchssm.training._em_method import EMMethod, LBFGSMethod
    from torchssm.training._gradient_method import GradientMethod
    from torchssm.training._metrics import (
        ForecastMetrics,
        IntervalCoverage,
        MatchedAccuracy,
        NegativeLogLikelihood,
    )
    from torchssm.training._predict import Predictions, predict
    from torchssm.training._presets import one_per_class, structural_model
    from torchssm.training._run import Outcome, run
    from torchssm.training._task import SequenceTask
    from torchssm.training._trainer import make_trainer
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__all__ = [
    "EMMethod",
    "ForecastMetrics",
    "GradientMethod",
    "IntervalCoverage",
    "LBFGSMethod",
    "MatchedAccuracy",
    "NegativeLogLikelihood",
    "Outcome",
    "Predictions",
    "SequenceDataModule",
    "SequenceTask",
    "compose_config",
    "load_checkpoint",
    "make_trainer",
    "one_per_class",
    "predict",
    "run",
    "structural_model",
]
