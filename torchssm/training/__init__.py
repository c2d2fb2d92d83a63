"""Training through Lightning and Hydra, and applying what was trained to a new table."""

import lazy_loader

# Each name of __init__.pyi is imported on first use, so `torchssm --help` waits for no torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
