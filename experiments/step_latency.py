"""The time of one streaming `step`, beside filterpy's predict and update.

python experiments/step_latency.py
"""

import timeit
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from filterpy.kalman import KalmanFilter

from torchssm import HMM, LinearGaussianSSM, emissions

Step = Callable[[], Any]
Row = tuple[str, Step, Step | None]


def stream(model: Any, y: torch.Tensor) -> Step:
    state = model.step(y)[1]

    def step() -> Any:
        nonlocal state
        out, state = model.step(y, state)
        return out

    return step


def filterpy_stream(model: LinearGaussianSSM, y: torch.Tensor) -> Step:
    peer, z = KalmanFilter(model.state_dim, model.obs_dim), y.numpy()
    matrices = model.transition, model.transition_cov, model.observation, model.observation_cov
    peer.F, peer.Q, peer.H, peer.R = (matrix.detach().numpy() for matrix in matrices)
    peer.update(z)

    def step() -> Any:
        peer.predict()
        peer.update(z)
        return peer.x[:, 0]

    return step


def rows() -> Iterator[Row]:
    torch.manual_seed(0)
    model, y = LinearGaussianSSM(16, 8).double(), torch.randn(8).double()
    ours, theirs = stream(model, y), filterpy_stream(model, y)
    with torch.no_grad():
        for _ in range(5):
            np.testing.assert_allclose(ours().mean, theirs(), atol=1e-9)
    yield "LinearGaussianSSM, n=16, m=8", ours, theirs
    yield "HMM, Gaussian, K=8, D=4", stream(HMM(emissions.Gaussian(8, 4)), torch.randn(4)), None
    symbols = HMM(emissions.Categorical(8, 20))
    yield "HMM, Categorical, K=8", stream(symbols, torch.tensor([3])), None


def microseconds(step: Step, calls: int) -> str:
    step()
    return f"{min(timeit.repeat(step, number=calls, repeat=7)) / calls * 1e6:.0f}"


def report(cases: list[Row], calls: int = 200) -> None:
    measure = partial(microseconds, calls=calls)
    print("| model | `step` under `no_grad` (µs) | with gradients (µs) | filterpy (µs) |")
    print("|---|---|---|---|")
    for name, ours, theirs in cases:
        with torch.no_grad():
            quick = measure(ours)
        print(f"| {name} | {quick} | {measure(ours)} | {measure(theirs) if theirs else ''} |")


if __name__ == "__main__":
    report(list(rows()))
