"""Fit classic models to whole bundled series, here and in hmmlearn or statsmodels.

python experiments/reference_fits.py
"""

import logging

import numpy as np
from hmmlearn.hmm import GaussianHMM
from statsmodels.tsa.api import AutoReg, UnobservedComponents

from torchssm import HMM, emissions, fit
from torchssm.data import load_dataset
from torchssm.models import AR

HMMS = [("seattle_weather", 2), ("seattle_weather", 4), ("geyser", 2), ("geyser", 3)]
STARTS = 20


def by_hmmlearn(y: np.ndarray, num_states: int) -> float:
    options = {"covariance_type": "full", "n_iter": 1000, "tol": 1e-5, "implementation": "scaling"}
    peers = (GaussianHMM(num_states, random_state=seed, **options) for seed in range(STARTS))
    return max(peer.fit(y).score(y) for peer in peers)


def print_row(name: str, model: str, found: float, known: float, source: str) -> None:
    print(f"| `{name}` | {model} | {found:.2f} | {known:.2f} | {source} |")


def main() -> None:
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    print("| data | model | torchssm | reference | from |\n|---|---|--:|--:|---|")
    for name, num_states in HMMS:
        y = load_dataset(name).y[0]
        model = HMM(emissions.Gaussian(num_states, y.shape[1])).double()
        found = fit(model, y, restarts=STARTS, seed=0).log_likelihood
        known = by_hmmlearn(y.numpy(), num_states)
        print_row(name, f"Gaussian HMM, {num_states} states", found, known, "hmmlearn")
    y = load_dataset("sunspots").y.flatten()
    known = AutoReg(y.numpy(), 3).fit().llf
    print_row("sunspots", "AR(3)", fit(AR(3).double(), y).log_likelihood, known, "statsmodels")

    flow = load_dataset("nile").y.flatten().numpy()
    level = UnobservedComponents(flow, "local level", use_exact_diffuse=True)
    best = level.fit(method="nm", xtol=1e-8, ftol=1e-12, maxiter=1000, disp=False)
    print("\nThe Nile in statsmodels: log-likelihood, noise variance and level variance")
    print(f"{best.llf:.2f} {best.params[0]:.1f} {best.params[1]:.1f}")


if __name__ == "__main__":
    main()
