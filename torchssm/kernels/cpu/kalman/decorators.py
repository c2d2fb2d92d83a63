"""How the Kalman kernels are compiled."""

from torchssm.kernels.cpu import compact, jit
from torchssm.kernels.cpu.numba_private import with_rewrites, without_reference_counts

# Reference counts cost each view two atomic operations. Without them, nothing can allocate.
borrowing_kernel = without_reference_counts(jit.kernel)
# Numba's rewrites stay on: they drop the branches that an argument of None rules out.
compact_kernel = with_rewrites(without_reference_counts(compact.kernel))
compact_helper = with_rewrites(compact.helper)
