from ._config import compose_config
from ._data.datamodule import SequenceDataModule
from ._methods.checkpoints import load_checkpoint
from ._methods.em import EMMethod, LBFGSMethod
from ._methods.gradient import GradientMethod
from ._methods.task import SequenceTask
from ._predict.predict import Predictions, predict
from ._presets import one_per_class, structural_model
from ._run.run import Outcome, run
from ._run.trainer import make_trainer
from ._scoring.metrics import (
    ForecastMetrics,
    IntervalCoverage,
    MatchedAccuracy,
    NegativeLogLikelihood,
)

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
