"""The methods that run `torchssm.fit` to convergence."""

from dataclasses import dataclass
from typing import Any

from torchssm._core import check_count, check_nonnegative
from torchssm.learning.internal import check_trainable, fit_batches
from torchssm.models import SequenceModel
from torchssm.training._data.batches import WholeSequences
from torchssm.training._data.datamodule import SequenceDataModule
from torchssm.training._methods.base import Job, check_exact
from torchssm.training._methods.task import SequenceTask


@dataclass(kw_only=True)
class EMMethod:
    """Expectation-maximisation, summed over batches and processes. It uses no validation part."""

    restarts: int
    max_iter: int
    tol: float
    name = "em"

    def __post_init__(self) -> None:
        check_count("restarts", self.restarts), check_count("max_iter", self.max_iter)
        check_nonnegative("tol", self.tol)

    def check(self, model: SequenceModel, data: SequenceDataModule) -> None:
        check_trainable(model)
        check_exact(model, "method=gradient", "EM" if self.name == "em" else "L-BFGS")

    def __call__(self, model: SequenceModel, job: Job) -> dict[str, list[float]]:
        train, trainer = job.data.parts["train"], job.make_trainer(logger=False)
        options: dict[str, Any] = vars(self)
        result = fit_batches(
            model.to(trainer.strategy.root_device),
            WholeSequences(train, job.data.batch_size),
            train.sample(),
            shared=trainer.world_size > 1,
            method=self.name,
            progress=None if trainer.is_global_zero else False,
            journal=job.journal(),
            warn_as=f"The {self.name} fit",
            **options,
        )
        model.cpu()
        trainer.strategy.connect(SequenceTask(model, config=job.stored_config))
        trainer.save_checkpoint(job.checkpoint, weights_only=True)
        return {"objective": result.history}


class LBFGSMethod(EMMethod):
    """L-BFGS by `torchssm.fit`: the quickest for a few parameters with no closed-form M-step."""

    name = "lbfgs"
