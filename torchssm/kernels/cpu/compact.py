"""The kernel decorators, with LLVM told to keep code small.

They suit loops that are vectorised by hand, or that mostly run once or twice. Left to itself, LLVM
would unroll and vectorise those, which takes long to compile and runs no faster.
"""

from torchssm.kernels.cpu import jit
from torchssm.kernels.cpu.numba_private import with_small_code

kernel, helper, inline = map(with_small_code, (jit.kernel, jit.helper, jit.inline))
