"""Finding the cells of a new lattice that a posterior, known on an old one, calls for."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchssm.learning._inla.interpolation import Interpolant, Stencil
from torchssm.learning._inla.lattice import Frame, Lattice, flood

_CHUNK = 256  # cells estimated at once; bounds memory


class Survey:
    """Estimates a posterior anywhere near its lattice. Only the likelihood is interpolated."""

    def __init__(
        self,
        lattice: Lattice,
        log_likelihood: Tensor,
        log_prior: Callable[[Tensor], Tensor],
        depth: float,
    ) -> None:
        self._old, self._log_prior = lattice, log_prior
        self._sites = lattice.cells.to(log_likelihood)
        self._log_density = log_likelihood + log_prior(lattice.points)
        peak = self._log_density.max()
        self._floor = peak - depth
        self._possible = self._log_density.isfinite().nonzero()[:, 0]
        known = self._sites, log_likelihood, peak - self._log_density
        self._interpolant = Interpolant(*(x[self._possible] for x in known))

    def explore(self, frame: Frame, most: int) -> tuple[Tensor, Tensor, Tensor, Stencil]:
        """Return cells of `frame`, their log-likelihoods and log-densities, and their stencils.

        The cells cover the live part of the old lattice, and reach one spacing beyond it.
        """
        found = []

        def spreads(cells: Tensor) -> Tensor:
            parts = [self._estimate(x) for x in frame.points(cells).split(_CHUNK)]
            found.extend(parts)
            return torch.cat([part[0] for part in parts])

        seeds = frame.locate(self._old.points[self._log_density > self._floor]).round().long()
        cells = flood(seeds, spreads, most)
        _, log_likelihood, log_density, rows, weights = map(torch.cat, zip(*found, strict=True))
        return cells, log_likelihood, log_density, Stencil(self._possible[rows], weights)

    def _estimate(self, points: Tensor) -> tuple[Tensor, ...]:
        """Say first which points are alive and within the old lattice, then what is known there."""
        sites = self._old.frame.locate(points)
        stencil = self._interpolant.stencil(sites)
        log_likelihood, log_prior = self._interpolant(sites, stencil), self._log_prior(points)
        nearest = torch.cdist(sites, self._sites).argmin(1)
        is_inside = (sites - self._sites[nearest]).abs().amax(1) < 0.51
        is_possible = self._log_density[nearest].isfinite()
        if (is_beyond := ~is_inside & is_possible).any():
            ceiling = self._tangent(sites[is_beyond], nearest[is_beyond]) - log_prior[is_beyond]
            log_likelihood[is_beyond] = log_likelihood[is_beyond].fmin(ceiling)
        log_likelihood = log_likelihood.where(is_possible, -torch.inf)
        log_density = log_likelihood + log_prior
        return is_inside & (log_density > self._floor), log_likelihood, log_density, *stencil

    def _tangent(self, sites: Tensor, nearest: Tensor) -> Tensor:
        """Extend the log-density in a straight line. Bending upwards, it could invent a mode."""
        mirrored = 2 * self._sites[nearest] - sites
        behind = self._interpolant(mirrored, self._interpolant.stencil(mirrored))
        behind = behind + self._log_prior(self._old.frame.points(mirrored))
        return 2 * self._log_density[nearest] - behind
