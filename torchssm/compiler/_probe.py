"""Run as little of a model as shows what its compiled step depends on."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from torchssm._core import random_scope, without_saving_hooks
from torchssm.compiler import _trees as trees
from torchssm.compiler._errors import CompileError, UnexpectedlyEagerError
from torchssm.compiler._phase import Step
from torchssm.compiler._watch import OWN_BACKWARD, Substituting, Watch, varies_by_sequence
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
        self._latest: tuple[list[Any], set[int]] = [], set()  # notes, and their `_made_unseen`

    def read(self, job: Job, make_step: Callable[[], Step], size: int) -> Reading:
        needs_gradient = torch.is_grad_enabled()
        if not self._is_warm:  # Caches fill, and only the later runs see their tensors.
            with aside(), torch.no_grad():
                self._warm_up(job, make_step, size)
        with without_saving_hooks():
            try:
                watch = self._watch(job, make_step, size)
            except (RuntimeError, ValueError):
                self._warm_up(job, make_step, size)
                watch = self._watch(job, make_step, size)
            if watch.is_opaque and not self._is_deep:
                self._is_deep, self._is_warm = True, False
                return self.read(job, make_step, size)
            known, unseen = self._latest
            if watch.notes != known:
                with aside(), torch.set_grad_enabled(needs_gradient):
                    unseen = _made_unseen(watch, self._watch(job, make_step, size))
                self._latest = watch.notes, unseen
        return self._reading(job, watch, unseen, size)

    def _warm_up(self, job: Job, make_step: Callable[[], Step], size: int) -> None:
        """Find out whether the model runs on one sequence only once its tensors are cut to one."""
        for self._has_own in (False, True):
            try:
                if isinstance(model := job.parameters, StateSpaceModel):
                    with self._cutting(size):
                        state = model.initial_law(self._frame.moment, (1, 1)).draw().detach()
                    with torch.enable_grad():  # Hooks show only on a tensor that has a gradient.
                        self._state = state.requires_grad_(state.is_floating_point()).clone()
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

    def _watch(self, job: Job, make_step: Callable[[], Step], size: int) -> Watch:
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
        return watch

    def _reading(self, job: Job, watch: Watch, unseen: set[int], size: int) -> Reading:
        outside = [x for k, x in enumerate(watch.outside) if k not in unseen]
        pairs = [(x, self._has_own and varies_by_sequence(x, size)) for x in outside]
        notes = [*watch.notes, *((x.shape[own:], own, x.dtype) for x, own in pairs)]
        # The trace holds these as constants.
        notes += [repr(watch.outside[k].tolist()) for k in unseen]
        notes += [x for x in vars(job.owner).items() if type(x[1]) in _OPTIONS and x[0][0] != "_"]
        notes.append([x.requires_grad for x in watch.seen])
        custom = (x for x in watch.seen if isinstance(x.grad_fn, BackwardCFunction))
        if any(_is_users(x.grad_fn) and all(x is not y for y in outside) for x in custom):
            raise UnexpectedlyEagerError(OWN_BACKWARD)
        return Reading(notes, *([x for x, own in pairs if own is kind] for kind in (False, True)))


def _made_unseen(watch: Watch, again: Watch) -> set[int]:
    """Return the outside tensors that each run makes anew, as `from_numpy` and TorchScript do."""
    pairs = zip(watch.outside, again.outside, strict=False)
    return {k for k, (first, second) in enumerate(pairs) if first is not second}


def _is_users(node: Any) -> bool:
    return not type(node).__module__.startswith("torchssm.")
