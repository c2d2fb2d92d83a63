import gc
import os

import torch

# Triton reads this on import. With no GPU, its kernels then run in the interpreter.
if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")

# At the default threshold, the collector keeps walking through all that torch and Numba import.
gc.set_threshold(20_000)
