"""The two functions that users call."""

from typing import TypeVar

from torchssm.models import SequenceModel
from torchssm.models.internal import driver_of, with_driver

Model = TypeVar("Model", bound=SequenceModel)


def compile(engine: Model) -> Model:
    """Return a model whose loop over time runs as machine code, forward and backward.

    It has the class, verbs, parameters and `state_dict` of `engine`, and training either one trains
    both. The first call of a verb traces one step, compiles it and checks it against eager steps.
    Later calls read the model's tensors afresh, and trace again only if its code takes another
    path or other Python numbers. A seed gives other draws than it does in `engine`.

    Args:
        engine: a particle, Gaussian or Gaussian-sum filter, a `RaoBlackwellizedFilter`, a switching
            linear model, or your own `StateSpaceEngine`.

    Raises:
        CompileError: at that first call, if the model uses an operator that the compiler lacks or
            branches on a tensor's value.

    Example:
        >>> from torchssm.models import Oscillator
        >>> fast = torchssm.compile(torchssm.ExtendedKalmanFilter(Oscillator()))
        >>> fast(torch.zeros(8, 1000, 1)).shape
        torch.Size([8])
    """
    if not isinstance(engine, SequenceModel) or not engine.is_compilable:
        raise TypeError(
            "torchssm.compile takes a particle, Gaussian or Gaussian-sum filter, such as "
            f"ParticleFilter(model), or a switching linear model; got {type(engine).__name__}. "
            "HMMs and linear models already run compiled kernels."
        )
    from torchssm.compiler._driver import CompilingDriver  # Numba loads on first need.

    return with_driver(engine, CompilingDriver())


def explain(model: SequenceModel) -> str:
    """Say which loop a model's latest call ran, and why.

    Returns:
        "compiled: " or "eager: " and the reason, or "not called yet".
    """
    return driver_of(model).path
