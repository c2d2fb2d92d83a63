"""Run as little of a model as shows what its compiled step depends on."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchssm._core import random_scope, without_saving_hooks
from torchssm.compiler import _trees as trees
from torchssm.compiler._errors import CompileError, UnexpectedlyEagerError
from torchssm.compiler._phase import Step
from torchssm.compiler._watch import Substituting, Watch, varies_by_sequence
from torchssm.models import StateSpaceModel
from torchssm.models.internal import Job

_OPTIONS = frozenset({int, float, bool, str, tuple, list, type(None)})


class Reading(NamedTuple):
    notes: list[Any]
    shared: list[Tensor]
    own: list[Tensor]  # those with a row for each sequence


@contextmanager
def aside() -> Iterator[None]:
    """Do work that only a first call does, so that it leaves no trace in that call."""
    cpu = torch.device("cpu")
    with torch.inference_mode(False), without_saving_hooks(), random_scope(None, 0, cpu):
        yield


class Probe:
    """Runs a model's three laws on a fixed example, or whole steps if a user's code is in those."""

    def __init__(self, frame: Any) -> None:
        self._frame, self._state = frame, torch.empty(0)
        self._given = trees.flatten(frame, 0)[0]
        self._is_deep = self._has_own = self._is_warm = False

    @torch.no_grad()
    def read(self, job: Job, make_step: Callable[[], Step], size: int) -> Reading:
        if not self._is_warm:  # Caches fill, and only the later runs see their tensors.
            with aside(), torch.no_grad():
                self._warm_up(job, make_step, size)
        try:
            reading, is_opaque = self._watch(job, make_step, size)
        except (RuntimeError, ValueError):
            self._warm_up(job, make_step, size)
            reading, is_opaque = self._watch(job, make_step, size)
        if is_opaque and not self._is_deep:
            self._is_deep, self._is_warm = True, False
            return self.read(job, make_step, size)
        return reading

    def _warm_up(self, job: Job, make_step: Callable[[], Step], size: int) -> None:
        """Find out whether the model runs on one sequence only once its tensors are cut to one."""
        for self._has_own in (False, True):
            try:
                if isinstance(model := job.parameters, StateSpaceModel):
                    with self._cutting(size):
                        self._state = model.initial_law(self._frame.moment, (1, 1)).draw()
                self._watch(job, make_step, size)
            except CompileError:
                raise
            except (RuntimeError, ValueError) as error:
                problem = error
            else:
                self._is_warm = True
                return
        raise UnexpectedlyEagerError(f"its step fails on a single sequence ({problem})")

    def _cutting(self, size: int) -> Any:
        def first_row(tensor: Tensor) -> Tensor:
            return tensor[:1] if size > 1 and varies_by_sequence(tensor, size) else tensor

        return Substituting(first_row) if self._has_own else nullcontext()

    def _watch(self, job: Job, make_step: Callable[[], Step], size: int) -> tuple[Reading, bool]:
        model, watch = job.parameters, Watch([*self._given, self._state])
        if self._is_deep or job.is_custom:
            step = make_step()
            with self._cutting(size), watch:
                step(step(None, self._frame)[0], self._frame)
        elif isinstance(model, StateSpaceModel):
            x, moment = self._state, self._frame.moment
            with self._cutting(size), watch:
                laws = (
                    model.initial_law(moment, (1, 1)),
                    model.dynamics_law(x, moment),
                    model.emission_law(x, moment),
                )
            watch.note([law.distribution for law in laws])
        else:
            watch.note(model)
        is_own = [self._has_own and varies_by_sequence(x, size) for x in watch.outside]
        pairs = list(zip(watch.outside, is_own, strict=True))
        watch.notes += [(x.shape[own:], own, x.dtype, x.requires_grad) for x, own in pairs]
        options = vars(job.owner).items()
        watch.notes += [x for x in options if type(x[1]) in _OPTIONS and x[0][0] != "_"]
        shared, own = ([x for x, own in pairs if own is kind] for kind in (False, True))
        return Reading(watch.notes, shared, own), watch.is_opaque
