"""The coefficients of a linear map with Gaussian noise: free ones, and stable dynamics."""

import torch
from torch import Tensor
from torch.distributions import Independent, Normal

from torchssm import functional as F
from torchssm._core import identity_like, spectral_radius, widen
from torchssm.parameters._elementwise import Real

# EM's steps stop short of the unit circle. Near it they would crawl, so gradients take over.
_STEP_RADIUS, _CLOSED_FORM_RADIUS = 0.999, 0.99


class Coefficients(Real):
    """Values that `maximize_regression` solves for, under a normal prior and frozen entries too."""

    @property
    def has_closed_form(self) -> bool:
        return self.prior is None or self.normal_prior is not None

    @property
    def normal_prior(self) -> Normal | None:
        prior = self.prior.base_dist if isinstance(self.prior, Independent) else self.prior
        return prior if isinstance(prior, Normal) else None

    def allowed_share(self, step: Tensor) -> float:
        """Return how much of a step leaves the value valid."""
        return 1.0

    def _can_pin(self) -> bool:
        return True


class StableMatrix(Coefficients):
    """A square matrix whose eigenvalues lie inside the unit circle.

    A is stable just when some P = L L' solves P = A P A' + I. With `raw` = A L, that equation reads
    P = raw raw' + I. So each `raw` gives one stable matrix, and each stable matrix has one `raw`.
    """

    def forward(self) -> Tensor:
        raw = widen(self.raw)
        factor = torch.linalg.cholesky_ex(raw @ raw.mT + identity_like(raw)).L
        matrix = torch.linalg.solve_triangular(factor, raw, upper=False, left=False)
        return (self.unit * matrix).to(self.raw.dtype)

    @property
    def has_closed_form(self) -> bool:
        return super().has_closed_form and spectral_radius(self()) < _CLOSED_FORM_RADIUS

    def allowed_share(self, step: Tensor) -> float:
        return stable_share(self(), step)

    def set_units(self, unit: Tensor | float, origin: Tensor | float = 0.0) -> None:
        """Only the rows' relative units count: rescaling the states keeps the eigenvalues."""
        rows = torch.as_tensor(unit).to(self.unit).expand(self.shape)[:, 0]
        if not self.frozen:
            with torch.no_grad():
                value = self()
                self.unit.copy_(rows[:, None] / rows)
                self._update(value)

    def _can_pin(self) -> bool:
        return False

    def _assign(self, value: Tensor, name: str) -> None:
        rates = widen(value.diagonal())
        if value.count_nonzero() == rates.count_nonzero() and rates.abs().max() < _STEP_RADIUS:
            self.raw.copy_(torch.diag(rates / (1 - rates.square()).sqrt()))  # as every default is
            return
        if (radius := spectral_radius(value)) >= 1:
            raise ValueError(
                f"{name} must be stable, got an eigenvalue of modulus {radius:g}. "
                "Build the model with stable=False and a start that is not stationary."
            )
        self._update(value)

    def _update(self, estimate: Tensor) -> None:
        matrix = widen(estimate) / self.unit
        self.raw.copy_(
            matrix @ torch.linalg.cholesky(F.stationary_cov(matrix, identity_like(matrix)))
        )


def stable_share(matrix: Tensor, step: Tensor) -> float:
    """Shorten a step from a stable matrix until it ends at another."""
    shares = (0.9**power for power in range(100))
    return next((s for s in shares if spectral_radius(matrix + s * step) < _STEP_RADIUS), 0.0)
