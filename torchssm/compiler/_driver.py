"""The driver of a compiled model: find or make the program for a job, check it, and run it."""

import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchssm._core import Noise, readable, under_transform
from torchssm.compiler import _trees as trees
from torchssm.compiler._errors import EagerOnlyError, UnexpectedlyEagerError
from torchssm.compiler._mixing import mixes_lanes
from torchssm.compiler._particles import run_particles
from torchssm.compiler._phase import Phase, Step, compile_phase
from torchssm.compiler._probe import Probe, aside
from torchssm.compiler._program import Arguments, FaultError, Program
from torchssm.compiler._replay import disagreement, replay
from torchssm.compiler._sequences import run_sequences
from torchssm.compiler._watch import Substituting
from torchssm.models import StateSpaceModel
from torchssm.models.internal import Driver, Job, stepping

_MOST_PHASES = 8
_MOST_VERSIONS = 8
# Unrolled code this long no longer fits the processor's caches. With this much work in all, the
# fixed cost of an eager step no longer matters.
_LARGE_STEP, _LARGE_BATCH = 30_000, 50_000_000

_Again = Callable[[bool, Arguments], Any]


@dataclass
class _Version:
    """What has been compiled for one state of a model's code and options."""

    notes: list[Any]
    programs: dict[Any, Program | EagerOnlyError] = field(default_factory=dict)
    phases: dict[Any, Phase] = field(default_factory=dict)


class CompilingDriver(Driver):
    def __init__(self) -> None:
        self.path = "not called yet"
        self._versions: list[_Version] = []
        self._probes: dict[Any, Probe] = {}
        self._remembered: dict[Any, Any] = {}
        self._told: set[str] = set()
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy traces again, and finds its machine code in the cache."""
        return type(self), ()

    def scan(self, job: Job) -> tuple[Any, Any]:
        try:
            result, self.path = self._compiled(job)
        except EagerOnlyError as reason:
            result, self.path = super().scan(job), f"eager: {reason}"
            if isinstance(reason, UnexpectedlyEagerError):
                self._tell(f"A compiled model runs the eager loop, since {reason}.")
        return result

    def sweep(self, job: Job) -> tuple[Any, list[Any]]:
        self.path = f"eager: {job.name} has no compiled loop"
        self._tell(f"A compiled model runs the eager loop, since {job.name} has no compiled one.")
        return super().sweep(job)

    def remember(self, key: Any, compute: Callable[[], Any], afresh: bool = False) -> Any:
        if not readable():
            return compute()
        if afresh or key not in self._remembered:
            self._remembered[key] = compute()
        return self._remembered[key]

    def _compiled(self, job: Job) -> tuple[Any, str]:
        if under_transform() or not readable():
            raise EagerOnlyError("torch is tracing or transforming the call")
        series = job.timeline.series()
        if not series.active.is_cpu:
            raise EagerOnlyError(f"the data is on {series.active.device}, and not on the CPU")
        if job.lacks:
            raise UnexpectedlyEagerError(f"{job.lacks} has no compiled loop")
        arguments = Arguments([], [], series, job.belief, 0, 0)
        program, arguments, again = self._program(
            job, arguments.cut(*job.steps) if job.steps else arguments
        )
        work = program.phases[-1].work
        rows = len(series.active) * (job.swarm.num_particles if job.swarm else 1)
        if work > _LARGE_STEP and rows * work > _LARGE_BATCH:
            raise EagerOnlyError(
                f"{rows} copies of a step of {work} scalar operations suit torch's own matrix "
                "products better"
            )
        if program.draws:
            arguments = arguments._replace(seed=int(torch.randint(2**62, (), device="cpu")))
        try:
            result = _run(job, program, arguments, again)
        except FaultError:
            reason = "a step met a value that needs its care, such as a weight of 0"
            return replay(job, arguments, program.draws), f"eager: {reason}"
        return result, f"compiled: {work} scalar operations a step"

    def _program(self, job: Job, arguments: Arguments) -> tuple[Program, Arguments, _Again]:
        """Return a checked program, the arguments with what the model reads, and its eager twin."""
        tensors, form = trees.flatten(arguments.series, 2)
        start, belief_form = trees.flatten(job.belief, 1)
        size, count = arguments.series.active.shape
        if (probe := self._probes.get((job.name, form))) is None:
            probe = self._probes[job.name, form] = Probe(_first_frame(arguments))
        notes, shared, own = probe.read(job, partial(_traceable, job), size)
        arguments, again = (
            Arguments(shared, own, *arguments[2:]),
            partial(_again, job, probe, notes),
        )
        inputs = [x for x in (*shared, *own, *tensors, *start) if x.requires_grad]
        inputs = inputs if torch.is_grad_enabled() else []
        key = job.name, form, tuple(x.requires_grad for x in tensors) if inputs else None
        start_key = key, belief_form if job.swarm is None else job.belief is None
        version = self._version(notes)
        program = version.programs.get(start_key)
        if program is None or (
            isinstance(program, Program) and not program.is_checked(size, count)
        ):
            with self._lock, aside():
                try:
                    program = program or _compile(job, arguments, bool(inputs), version.phases, key)
                    _check_lanes(job, program, arguments)
                    _check(job, program, arguments, bool(inputs), again)
                except EagerOnlyError as reason:
                    program = type(reason)(*reason.args)  # without the frames that it went through
                version.programs[start_key] = program
        if isinstance(program, EagerOnlyError):
            raise type(program)(*program.args)
        return program, arguments, again

    def _version(self, notes: list[Any]) -> _Version:
        for version in self._versions:
            if version.notes == notes:
                return version
        if len(self._versions) == _MOST_VERSIONS:
            self._tell(
                f"A compiled model has been traced for {_MOST_VERSIONS} states of its code. If it "
                "reads a Python number that keeps changing, put that number in a tensor."
            )
        self._remembered = {}
        self._versions = [version := _Version(notes), *self._versions[: 4 * _MOST_VERSIONS]]
        return version

    def _tell(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            warnings.warn(message, RuntimeWarning, stacklevel=2)


def _traceable(job: Job) -> Step:
    """Return all that a compiled step does, as a function of a belief and a frame."""

    def step(belief: Any, frame: Any) -> tuple[Any, Any]:
        belief, record = job.run(belief, [frame], Noise())
        return belief, trees.mapped(lambda x: x[:, 0], record)

    def move(candidates: Tensor | None, frame: Any) -> tuple[Any, Any]:
        assert job.swarm is not None
        previous = None if candidates is None else candidates[:, 0]
        candidates, *record = job.swarm.move(previous, frame._replace(active=None), Noise())
        return candidates, tuple(record)

    return step if job.swarm is None else move


def _first_frame(arguments: Arguments) -> Any:
    with torch.inference_mode(False):
        return trees.mapped(
            lambda x: x[:1, 0].detach().clone().requires_grad_(x.requires_grad), arguments.series
        )


def _first_belief(job: Job, arguments: Arguments) -> Any:
    belief = trees.mapped(lambda x: x[:1], arguments.belief)
    return job.swarm.pack(belief)[0][:, :1, :1] if job.swarm and belief is not None else belief


def _next_belief(job: Job, phase: Phase) -> Any:
    return phase.example if job.swarm is None else phase.example[:, :1]


def _compile(
    job: Job, arguments: Arguments, needs_gradient: bool, known: dict[Any, Phase], key: Any
) -> Program:
    """Compile phases until one keeps the form of its belief."""
    belief, phases = _first_belief(job, arguments), list[Phase]()
    while len(phases) < _MOST_PHASES:
        if (form := trees.flatten(belief, 1)[1], key) not in known:
            known[form, key] = compile_phase(
                _traceable(job),
                *(arguments.shared, arguments.own, belief, _first_frame(arguments)),
                needs_gradient=needs_gradient,
                by_particle=job.swarm is not None,
            )
        phases.append(phase := known[form, key])
        if phase.record != phases[0].record:
            break
        belief = _next_belief(job, phase)
        if trees.flatten(belief, 1)[1] == form:
            return Program(phases, job.swarm is not None or any(phase.draws for phase in phases))
    raise UnexpectedlyEagerError("the shapes of its belief or its record change from step to step")


def _again(job: Job, probe: Probe, notes: list[Any], draws: bool, arguments: Arguments) -> Any:
    """Run a past call's eager loop, on that call's tensors though the model may now hold others."""
    with stepping(job.owner):
        now, shared, own = probe.read(job, partial(_traceable, job), len(arguments.series.active))
        if now != notes:
            raise RuntimeError(
                "A second derivative runs a compiled model again, and its code or its Python "
                "numbers have changed since the call. Differentiate before you change them."
            )
        with Substituting.of([*shared, *own], [*arguments.shared, *arguments.own]):
            return replay(job, arguments, draws)


def _run(job: Job, program: Program, arguments: Arguments, again: _Again) -> tuple[Any, Any]:
    if job.swarm is not None:
        return run_particles(program, arguments, job.swarm)
    return run_sequences(program, arguments, partial(again, program.draws))


def _check_lanes(job: Job, program: Any, arguments: Arguments) -> None:
    if not (job.is_custom or isinstance(job.parameters, StateSpaceModel)):
        return  # No user's code runs in the step.
    step, frame = _traceable(job), _first_frame(arguments)
    later = [_next_belief(job, phase) for phase in program.phases[:-1][:1]]
    for belief in (_first_belief(job, arguments), *later):
        if mixes_lanes(step, arguments, frame, belief, job.swarm is not None):
            raise UnexpectedlyEagerError("it mixes sequences or particles, as BatchNorm does")


def _check(job: Job, program: Any, arguments: Arguments, with_grad: bool, again: _Again) -> None:
    """Hold the first steps against eager ones, on aliases that a user's hooks do not watch."""
    inputs, outside = list[Tensor](), [*arguments.shared, *arguments.own]

    def alias(tensor: Tensor) -> Tensor:
        inputs.append(tensor.detach().requires_grad_(with_grad and tensor.requires_grad))
        return inputs[-1]

    first = arguments.cut(0, len(program.phases) + (job.swarm is None))
    first = first._replace(
        shared=[*map(alias, first.shared)],
        own=[*map(alias, first.own)],
        series=trees.mapped(alias, first.series),
        belief=trees.mapped(alias, first.belief),
    )
    with torch.set_grad_enabled(with_grad):
        try:
            compiled = _run(job, program, first, again)
        except FaultError:
            return  # The call itself meets it too, and a later one checks again.
        with Substituting.of(outside, [*first.shared, *first.own]):
            eager = replay(job, first, program.draws)
    if what := disagreement(compiled, eager, inputs):
        raise UnexpectedlyEagerError(
            f"its first steps' {what} differ from the eager ones. The model may depend on the "
            "number of sequences or particles, or be very sensitive to rounding"
        )
    program.note_check(*first.series.active.shape)
