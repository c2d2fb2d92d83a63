"""The `compile` key of the commands."""

from torchssm import compiler
from torchssm.models import SequenceModel


def check_compilable(model: SequenceModel, precision: str | int = 64) -> None:
    if "mixed" in str(precision):
        raise ValueError(
            f"A compiled loop has no 16-bit layers, so trainer.precision={precision} would do "
            "nothing. Write trainer.precision=32-true, or compile=false."
        )
    if not model.is_compilable:
        raise ValueError(
            "compile=true takes a particle, Gaussian or Gaussian-sum filter, or a switching "
            f"linear model, and {type(model).__name__} has no such loop. Write compile=false."
        )


def describe_loop(work: str, model: SequenceModel) -> str:
    """Say which loop the latest call of a compiled model ran."""
    return f"The loop of {work} was {compiler.explain(model)}."


def in_command_words(error: BaseException) -> str:
    """Return an error's text. The remedy of a `CompileError` becomes the key."""
    return str(error).replace("use the model without torchssm.compile", "write compile=false")
