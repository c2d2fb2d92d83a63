"""The parameters that the linear model and the switching ones have under the same names."""

from torch import Tensor

from torchssm.parameters import Covariance, Part, Real

Equation = tuple[list[Real], Covariance]
"""The offset, the matrix and any input weights of a regression, and its noise."""


class LinearEquations(Part):
    """The first state, the moves and the observations, each as a regression with its noise."""

    initial_mean: Tensor
    initial_cov: Tensor
    transition: Tensor
    transition_input: Tensor
    transition_offset: Tensor
    transition_cov: Tensor
    observation: Tensor
    observation_input: Tensor
    observation_offset: Tensor
    observation_cov: Tensor

    def _step_equations(self, is_driven: bool) -> tuple[Equation, Equation]:
        """Return the coefficients and noise of the moves and of the observations."""
        dynamics: list[Real] = [self._transition_offset, self._transition]
        emission: list[Real] = [self._observation_offset, self._observation]
        if is_driven:
            dynamics.append(self._transition_input)
            emission.append(self._observation_input)
        return (dynamics, self._transition_cov), (emission, self._observation_cov)
