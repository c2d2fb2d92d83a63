"""Value and gradient of a whole engine, for problems with the fields `y` and `engine`.

Contenders must agree on the log-likelihood and on its gradient in every parameter.
"""

from collections.abc import Callable
from copy import deepcopy
from itertools import count
from typing import Any

import numpy as np
import torch

import torchssm
from torchssm.compiler import explain
from workloads.common import Contender, Run, Target, tensor


def torchssm_compiled(problem: Any) -> Run:
    """Stop if any call leaves the compiled loop. Only the CPU has one."""
    fast = torchssm.compile(deepcopy(problem.engine).to(Target.device))
    run = with_parameter_gradients(fast, problem.y)

    def checked() -> Any:
        result = run()
        if Target.device.type == "cpu" and not explain(fast).startswith("compiled"):
            raise SystemExit(f"{type(fast).__name__} did not run compiled, but {explain(fast)}.")
        return result

    return checked


def torchssm_eager(problem: Any) -> Run:
    return with_parameter_gradients(deepcopy(problem.engine).to(Target.device), problem.y)


def with_parameter_gradients(engine: torch.nn.Module, data: np.ndarray) -> Run:
    y, parameters = tensor(data), [p for p in engine.parameters() if p.requires_grad]

    def run() -> Callable[[], np.ndarray]:
        total = engine(y).sum()
        gradients = torch.autograd.grad(total, parameters)
        return lambda: joined(x.numpy(force=True) for x in (total, *gradients))

    return run


def differentiated(
    log_likelihood: Callable[..., Any], problem: Any, forward: bool, is_random: bool = False
) -> Run:
    """Jit a JAX function of the engine's parameters, y and, if it `is_random`, a new seed.

    `forward` mode stores no steps, and can win where the parameters are few.
    """
    import jax

    jax.config.update("jax_enable_x64", True)

    def both(*arguments: Any) -> tuple[Any, Any]:
        if not forward:
            return jax.value_and_grad(log_likelihood)(*arguments)
        return jax.jacfwd(lambda *x: (log_likelihood(*x),) * 2, has_aux=True)(*arguments)[::-1]

    parameters = [p.numpy(force=True) for p in problem.engine.parameters()]
    compiled, arguments, seeds = jax.jit(both), jax.device_put((parameters, problem.y)), count()

    def run() -> Callable[[], np.ndarray]:
        seed = [next(seeds)] if is_random else []
        total, gradients = jax.block_until_ready(compiled(*arguments, *seed))
        return lambda: joined([total, *gradients])

    return run


def joined(arrays: Any) -> np.ndarray:
    return np.concatenate([np.ravel(array) for array in arrays])


ENGINE_CONTENDERS = [
    Contender("torchssm", [torchssm_compiled]),
    Contender("eager", [torchssm_eager]),
]
