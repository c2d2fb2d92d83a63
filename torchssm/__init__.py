"""Sequence models as PyTorch layers, with exact gradients at the speed of compiled code."""

import lazy_loader

__version__ = "0.1.0"

# Each name of __init__.pyi is imported on first use, so `torchssm --help` waits for no torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
