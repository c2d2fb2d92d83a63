"""Find a step in which one sequence or particle reads another, which a compiled lane cannot.

Numbers would not show it: a coupling may be weak, or start at 0 and be learnt.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchssm._core import iterating
from torchssm.compiler import _trees as trees
from torchssm.compiler._graph import Cell, Level, Value, needed
from torchssm.compiler._lowering.tracer import Tracer
from torchssm.compiler._phase import Step, tracing
from torchssm.compiler._program import Arguments


@np.errstate(all="ignore")
@torch.no_grad()
def mixes_lanes(step: Step, arguments: Arguments, frame: Any, belief: Any, is_swarm: bool) -> bool:
    """Trace a step on two copies of one example, and see whether the first reads the second."""
    tracer, others, size = Tracer(), set[Value](), min(2, len(arguments.series.active))

    def declare(example: Tensor) -> Tensor:
        return tracer.input(example, Cell(0, len(tracer.graph.nodes)), Level.LANE)

    def by_sequence(example: Tensor) -> Tensor:
        tensor = declare(example[:1].expand(size, *example.shape[1:]))
        others.update(tracer.values(tensor)[1:].flat)
        return tensor

    stand_ins = [*map(declare, arguments.shared), *map(by_sequence, arguments.own)]
    has_particles = is_swarm and belief is not None  # (B, K, N, n)
    belief = trees.mapped(by_sequence, belief.expand(-1, -1, 2, -1) if has_particles else belief)
    if has_particles:
        others.update(tracer.values(belief)[:, :, 1].flat)
    frame = trees.mapped(by_sequence, frame)
    if not others:
        return False
    # One round shows all that an iteration reads, and its test to stop does span the lanes.
    once = iterating(lambda update, start, _: update(start)[0])
    with tracing(tracer, [*arguments.shared, *arguments.own], stand_ins), once:
        results = trees.flatten(step(belief, frame), 1)[0]
    firsts = [tracer.values(result)[:1] for result in results]
    if has_particles:  # (1, K, N, ...) or (1, N)
        firsts = [x[:, :, :1] if x.ndim > 2 else x[:, :1] for x in firsts]
    return not others.isdisjoint(needed((v for x in firsts for v in x.flat), lambda _: False))
