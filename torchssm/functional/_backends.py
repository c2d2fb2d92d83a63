"""The choice of back end, and the precision that it runs in."""

import torch

from torchssm._core import check_choice, under_transform
from torchssm.functional._hmm import accelerator as hmm_accelerator
from torchssm.functional._hmm import cpu as hmm_cpu
from torchssm.functional._hmm import operands as hmm_operands
from torchssm.functional._hmm import reference as hmm_reference
from torchssm.functional._hmm import scan as hmm_scan
from torchssm.functional._hmm import triton as hmm_triton
from torchssm.functional._kalman import accelerator as kalman_accelerator
from torchssm.functional._kalman import cpu as kalman_cpu
from torchssm.functional._kalman import operands as kalman_operands
from torchssm.functional._kalman import reference as kalman_reference
from torchssm.functional._kalman import square_root as kalman_square_root
from torchssm.functional._kalman.guarded import Guarded

BASIC_BACKENDS = ("auto", "cpu", "torch")
KALMAN_BACKENDS = (*BASIC_BACKENDS, "scan")
HMM_BACKENDS = (*KALMAN_BACKENDS, "triton")


def hmm_backend(name: str, device: torch.device) -> hmm_operands.Backend:
    if resolve_backend(name, device, HMM_BACKENDS) == "cpu":
        return hmm_cpu
    if name == "scan":
        return hmm_scan
    if name == "triton":
        return hmm_triton
    return hmm_accelerator if name == "auto" and device.type != "cpu" else hmm_reference


def kalman_backend(
    name: str, device: torch.device, square_root: bool = False
) -> kalman_operands.Backend:
    resolved = resolve_backend(name, device, KALMAN_BACKENDS)
    if square_root:
        if name == "cpu":
            raise ValueError("square_root=True has no compiled kernel. Use backend='auto'.")
        if name == "scan":
            raise ValueError("square_root=True has no scan. Use backend='auto'.")
        if under_transform():
            raise NotImplementedError(
                "square_root=True does not support torch.func transforms. Use backward(), "
                "or square_root=False."
            )
        return kalman_square_root
    if resolved == "cpu":
        return Guarded(kalman_cpu)
    if name == "scan":
        return Guarded(kalman_accelerator.SCAN, after_vague_start=kalman_reference)
    is_automatic = name == "auto" and device.type != "cpu"
    return Guarded(kalman_accelerator.AUTO if is_automatic else kalman_reference)


def resolve_backend(
    name: str, device: torch.device, names: tuple[str, ...] = BASIC_BACKENDS
) -> str:
    """Return "cpu" if the compiled CPU kernels are to run, and otherwise "torch"."""
    check_choice("backend", name, names)
    if name == "cpu" and device.type != "cpu":
        raise ValueError(f"backend='cpu' needs CPU tensors, got {device}. Use backend='auto'.")
    compiled = name in ("auto", "cpu") and device.type == "cpu" and not under_transform()
    return "cpu" if compiled else "torch"
