"""How the Kalman kernels are compiled."""

from functools import partial

from torchssm.kernels.cpu import compact, jit

# Reference counts cost each view two atomic operations. Without them, nothing can allocate.
borrowing_kernel = partial(jit.kernel, _nrt=False)
# Numba's rewrites stay on: they drop the branches that an argument of None rules out.
compact_kernel = partial(compact.kernel, _nrt=False, no_rewrites=False)
compact_helper = partial(compact.helper, no_rewrites=False)
