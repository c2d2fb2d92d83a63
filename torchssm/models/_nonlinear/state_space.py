"""A model written as three distributions."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, NoReturn, Protocol

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.nn.utils.parametrize import ParametrizationList

from torchssm._core import NO_VALIDATION, Batch, check_count, deferring, module_table, overriding
from torchssm.models._nonlinear.law import Law
from torchssm.models._protocol.verbs import SequenceModel
from torchssm.parameters import Constrained, Part
from torchssm.parameters.internal import keeping, kept_values

_PIECES = ("initial", "dynamics", "emission")
_KEYWORDS = ("inputs", "time", "dt")
_VERBS = frozenset(name for name in vars(SequenceModel) if not name.startswith("_"))


class Moment(NamedTuple):
    """What is known of one step besides its observation, in the model's dtype.

    Attributes:
        time: (B,); the step's index if there are no times.
        dt: (B,), the time since the step before; 1 if there are no times.
        inputs: (B, U), or None.
    """

    time: Tensor
    dt: Tensor
    inputs: Tensor | None


class Laws(Protocol):
    """What a step may ask of a model. Sequential INLA answers for a whole grid of parameters."""

    def initial_law(self, moment: Moment, shape: tuple[int, ...]) -> Any: ...
    def dynamics_law(self, x: Tensor, moment: Moment) -> Any: ...
    def emission_law(self, x: Tensor, moment: Moment) -> Any: ...


class StateSpaceModel(Part):
    """A latent Markov process and its observations, for an engine such as `ParticleFilter`.

    `initial()`, `dynamics(x)` and `emission(x)` are modules or plain callables that return
    `torch.distributions` objects over the last axis. States `x` are (B, N, n): N particles for
    each of B sequences. A callable also gets those of the keywords `inputs` (B, N, U), `time`
    (B, N, 1) and `dt` (B, N, 1) that its signature names. A subclass may define any of the three
    as a method instead.

    `obs_dim` and `input_dim` are optional; if given, data is checked against them.
    """

    is_discrete = False  # whether samples are integers; a discrete emission implies it

    def __init__(
        self,
        initial: Callable[..., Distribution] | None = None,
        dynamics: Callable[..., Distribution] | None = None,
        emission: Callable[..., Distribution] | None = None,
        *,
        obs_dim: int | None = None,
        input_dim: int | None = None,
    ) -> None:
        super().__init__()
        self.obs_dim = None if obs_dim is None else check_count("obs_dim", obs_dim)
        self.input_dim = None if input_dim is None else check_count("input_dim", input_dim, least=0)
        self._keywords: dict[str, dict[str, bool]] = {}
        for name, piece in zip(_PIECES, (initial, dynamics, emission), strict=True):
            if piece is None and hasattr(type(self), name):
                continue
            if not callable(piece):
                raise TypeError(
                    f"{name} must be a module or a function that returns a distribution, such as "
                    f"`lambda{'' if name == 'initial' else ' x'}: Normal(...)`; "
                    f"got {type(piece).__name__}."
                )
            setattr(self, name, piece)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _PIECES:
            self.__dict__.get("_keywords", {}).pop(name, None)
        super().__setattr__(name, value)

    def __getattr__(self, name: str) -> Any:
        if name in _VERBS:
            raise AttributeError(self._needs_engine(f"answer `{name}`"))
        return super().__getattr__(name)

    def forward(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise NotImplementedError(self._needs_engine("score data"))

    def initial_law(self, moment: Moment, shape: tuple[int, ...]) -> Law:
        """Return the law of the first step's state, for `shape` = (B, N) particles."""
        return self._law("initial", (), moment, shape)

    def dynamics_law(self, x: Tensor, moment: Moment) -> Law:
        """Return the law of the state at `moment`, given the states (B, N, n) a step before."""
        law = self._law("dynamics", (x,), moment, x.shape[:2])
        if law.size != x.shape[2]:
            raise ValueError(
                f"dynamics must keep the state's size, {x.shape[2]}, but describes {law.size} "
                "values. Give initial and dynamics the same last axis."
            )
        return law

    def emission_law(self, x: Tensor, moment: Moment) -> Law:
        """Return the law of the observation, given the states (B, N, n) at `moment`."""
        return self._law("emission", (x,), moment, x.shape[:2])

    def initialize_batch(self, batch: Batch, attempt: int) -> None:
        """Give parameters their units and starting values."""

    def check_observations(self, y: Tensor) -> Tensor:
        """Refuse values in (B, T, D) that the model cannot score; mark missing ones with NaN."""
        return y

    def _law(
        self, name: str, states: tuple[Tensor, ...], moment: Moment, shape: tuple[int, ...]
    ) -> Law:
        piece, keywords = getattr(self, name), {}
        if name not in self._keywords:
            self._keywords[name] = _asked_for(name, piece, len(states))
        for keyword, is_required in self._keywords[name].items():
            value = {"inputs": moment.inputs, "time": moment.time, "dt": moment.dt}[keyword]
            if value is not None:
                keywords[keyword] = value.reshape(shape[0], 1, -1).expand(*shape, -1)
            elif is_required:
                raise ValueError(f"{name} takes inputs, so pass inputs of shape (*batch, T, U).")
        return Law(piece(*states, **keywords), shape, moment.dt.dtype, name)

    def _needs_engine(self, action: str) -> str:
        return (
            f"A {type(self).__name__} only describes a process, and cannot {action} by itself. "
            "Wrap it in an engine: ParticleFilter(model) for any model, or for continuous states "
            "ExtendedKalmanFilter(model), UnscentedKalmanFilter(model), "
            "EnsembleKalmanFilter(model) or another from torchssm.filters."
        )


def takes_time(model: StateSpaceModel) -> bool:
    """Tell whether any of a model's laws is given the time itself."""
    return any("time" in _asked_for(x, getattr(model, x), x != "initial") for x in _PIECES)


def captured_tensors(model: StateSpaceModel) -> Iterator[Tensor]:
    """Yield the real tensors that plain functions name, directly or as a module's."""
    for piece in (getattr(model, name) for name in _PIECES):
        if inspect.isfunction(piece):
            names = inspect.getclosurevars(piece)
            for item in (*names.nonlocals.values(), *names.globals.values()):
                found = item.parameters() if isinstance(item, nn.Module) else [item]
                yield from (x for x in found if torch.is_tensor(x) and x.is_floating_point())


@contextmanager
def stepping(module: nn.Module) -> Iterator[None]:
    """Spare a loop over time the work that would be the same at every step.

    Constrained and parametrized values are computed once, and `torch.distributions` validates no
    arguments, so the loop must look for NaN itself. On an accelerator, its checks are read when it
    ends. Other threads see none of this.
    """
    kept = kept_values()
    values = {source: source() for source in _sources(module, {}) if source not in kept}
    parametrized = [
        (source, "forward", partial(_kept_value, source))
        for source in values
        if isinstance(source, ParametrizationList)
    ]
    with keeping(values), overriding([NO_VALIDATION, *parametrized]), deferring():
        yield


def _sources(module: nn.Module, found: dict[nn.Module, None]) -> dict[nn.Module, None]:
    """Collect, in order, the modules that compute a value from parameters alone."""
    for child in module_table(module).values():
        is_value = isinstance(child, Constrained) and isinstance(module, Part)
        if is_value or isinstance(child, ParametrizationList):
            found[child] = None
        elif child is not None:
            _sources(child, found)
    return found


def _kept_value(source: nn.Module) -> Tensor:
    return kept_values()[source]


def _asked_for(name: str, piece: Callable, num_states: int) -> dict[str, bool]:
    """Return the keywords that a callable names after the state, and whether it requires each."""
    signature = inspect.signature(piece.forward if isinstance(piece, nn.Module) else piece)
    later = list(signature.parameters.values())[num_states:]
    for p in later:
        is_variadic = p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        if p.name not in _KEYWORDS and p.default is p.empty and not is_variadic:
            raise TypeError(
                f"{name} needs an argument {p.name!r}, which no engine can give. Besides any "
                "state it may take `inputs`, `time` and `dt`, by those names."
            )
    return {p.name: p.default is p.empty for p in later if p.name in _KEYWORDS}
