"""The linear-Gaussian state-space model with free matrices."""

from typing import Any, Self

import torch
from torch import Tensor

from torchssm import functional as F
from torchssm._core import (
    Batch,
    State,
    apply,
    as_tensor,
    check_choice,
    check_count,
    check_nonnegative,
)
from torchssm.models._linear import statistics
from torchssm.models._linear.base import KalmanModel, trimmed
from torchssm.models._linear.equations import LinearEquations
from torchssm.models._linear.quick_step import linear_step
from torchssm.models._linear.start import Equations, start_linear
from torchssm.models._protocol.hooks import Expectation
from torchssm.models._protocol.prepare import Data
from torchssm.parameters import (
    Constrained,
    Covariance,
    DiagonalCovariance,
    LowRankCovariance,
    Real,
    Statistics,
)
from torchssm.parameters.internal import (
    STRUCTURES,
    Coefficients,
    Moments,
    StableMatrix,
    identity_covariance,
    maximize_regression,
    maximize_rows,
)


class LinearGaussianSSM(KalmanModel, LinearEquations):
    """A hidden vector with linear dynamics, seen through a linear map, all with Gaussian noise.

        x[0] ~ N(initial_mean, initial_cov)
        x[t] ~ N(transition x[t-1] + transition_input u[t] + transition_offset, transition_cov)
        y[t] ~ N(observation x[t] + observation_input u[t] + observation_offset, observation_cov)

    Each name is an attribute that can be read, assigned, frozen or tied. Covariances may be
    singular. `transition_offset` starts frozen at 0, as `observation_offset` already gives a
    stable system its mean.

    Args:
        transition_covariance, observation_covariance: "full", "diagonal", "spherical", or
            "low_rank" for a diagonal matrix plus one of rank `transition_rank`, `observation_rank`.
        start: "known" for `initial_mean` and `initial_cov`. "stationary" derives them from the
            dynamics and "diffuse" assumes nothing; such a model has neither attribute.
        stable: Keep every eigenvalue of `transition` inside the unit circle. By default, only
            under a stationary start.
        variance_floor: Training keeps each non-zero noise variance above this share of the
            variance of that coordinate's change from one step to the next.
        backend, square_root: Passed to `torchssm.functional`.

    Attributes:
        initial_mean, transition_offset: (n,), for n = `state_dim`.
        initial_cov, transition, transition_cov: (n, n).
        observation, observation_offset, observation_cov: (D, n), (D,) and (D, D).
        transition_input, observation_input: (n, U) and (D, U), if there are inputs.
    """

    def __init__(
        self,
        state_dim: int,
        obs_dim: int,
        input_dim: int = 0,
        *,
        transition_covariance: str = "full",
        observation_covariance: str = "full",
        transition_rank: int | None = None,
        observation_rank: int | None = None,
        start: str = "known",
        stable: bool | None = None,
        variance_floor: float = 1e-9,
        backend: str = "auto",
        square_root: bool = False,
    ) -> None:
        super().__init__(state_dim, obs_dim, backend, square_root)
        self.input_dim = check_count("input_dim", input_dim, least=0)
        self.transition_covariance, self.transition_rank = transition_covariance, transition_rank
        self.observation_covariance = observation_covariance
        self.observation_rank = observation_rank
        self.start = check_choice("start", start, ["known", "stationary", "diffuse"])
        self.stable = start == "stationary" if stable is None else stable
        self.variance_floor = check_nonnegative("variance_floor", variance_floor)
        if start == "known":
            self._initial_mean = Coefficients(torch.zeros(state_dim))
            self._initial_cov = identity_covariance("full", (state_dim,), singular=True)
        dynamics = StableMatrix if self.stable else Coefficients
        self._transition = dynamics(0.9 * torch.eye(state_dim))
        self._transition_offset = Coefficients(torch.zeros(state_dim)).requires_grad_(False)
        self._transition_cov = _noise(
            "transition", transition_covariance, transition_rank, state_dim
        )
        self._observation = Coefficients(torch.randn(obs_dim, state_dim) / state_dim**0.5)
        self._observation_offset = Coefficients(torch.zeros(obs_dim))
        self._observation_cov = _noise(
            "observation", observation_covariance, observation_rank, obs_dim
        )
        if input_dim:
            self._transition_input = Coefficients(torch.zeros(state_dim, input_dim))
            self._observation_input = Coefficients(torch.zeros(obs_dim, input_dim))

    @classmethod
    def from_parameters(
        cls,
        initial_mean: Any,
        initial_cov: Any,
        transition: Any,
        transition_cov: Any,
        observation: Any,
        observation_cov: Any,
        transition_offset: Any = None,
        observation_offset: Any = None,
        transition_input: Any = None,
        observation_input: Any = None,
        **options: Any,
    ) -> Self:
        """Build a model from values, in their dtype. What is left out is frozen at 0.

        For a state of size n, `transition` is (n, n), `observation` is (D, n), and the input
        matrices are (n, U) and (D, U). Means and offsets are vectors; covariances are square.
        Under a stationary or diffuse `start`, pass None for `initial_mean` and `initial_cov`.
        """
        if isinstance(observation_cov, F.Diagonal):
            options.setdefault("observation_covariance", "diagonal")
        given = {
            "initial_mean": initial_mean,
            "initial_cov": initial_cov,
            "transition": transition,
            "transition_cov": transition_cov,
            "observation": observation,
            "observation_cov": observation_cov,
            "transition_offset": transition_offset,
            "observation_offset": observation_offset,
            "transition_input": transition_input,
            "observation_input": observation_input,
        }
        values = _present(given, options.get("start", "known"))
        obs_dim, state_dim = matrix_shape("observation", values["observation"])
        widths = [matrix_shape(k, v)[1] for k, v in values.items() if k.endswith("_input")]
        model = cls(state_dim, obs_dim, max(widths, default=0), **options)
        model.to(values["observation"].device, common_dtype(given))
        for name, parameter in model.named_constrained():
            parameter.assign(values.get(name, 0.0), name)
            parameter.requires_grad_(name in values)
        return model

    def system(self, inputs: Data | None = None) -> F.LinearGaussian:
        """Return the operands of the Kalman functions, for inputs (*batch, T, U)."""
        if self.start == "diffuse":
            raise ValueError(
                "The Kalman functions need a finite start, and this model's is diffuse. "
                "Use its own verbs, or read its matrices by name."
            )
        return trimmed(self._driven_by(self._checked_inputs(inputs)))

    def closed_form(self) -> list[Constrained]:
        initial, dynamics, emission = self._regressions()
        # A stationary start ties the dynamics to the first state, which no regression allows for.
        equations = [initial, None if self.start == "stationary" else dynamics, emission]
        return [p for equation in equations if equation for p in _solvable(*equation)]

    def maximize(self, statistics: Statistics) -> None:
        size = len(Moments._fields)
        for index, equation in enumerate(self._regressions()):
            if equation is None:
                continue
            moments, (blocks, cov) = Moments(*statistics[index * size :][:size]), equation
            if isinstance(cov, DiagonalCovariance) and moments.weight.ndim:
                maximize_rows(moments, blocks, cov)
            else:
                maximize_regression(moments, blocks, cov)

    def build_system(self, batch: Batch) -> F.LinearGaussian:
        return self._driven_by(batch.inputs)

    def _quick_step(
        self, y: Data, state: State, inputs: Data | None
    ) -> tuple[F.KalmanFiltered, State] | None:
        is_plain = type(self) is LinearGaussianSSM and self.backend in ("auto", "cpu")
        return linear_step(self, y, state, inputs) if is_plain and not self.square_root else None

    def diffuse_mask(self, batch: Batch) -> Tensor | None:
        return batch.observed.new_ones(self.state_dim) if self.start == "diffuse" else None

    def _driven_by(self, inputs: Tensor | None, start: str | None = None) -> F.LinearGaussian:
        push, shift = self.transition_offset, self.observation_offset
        if self.input_dim and inputs is not None:
            push = push + inputs @ self.transition_input.T
            shift = shift + inputs @ self.observation_input.T
        matrix, cov, noise = self.transition, self.transition_cov, self._observation_cov
        return F.LinearGaussian(
            *self._first_state(start or self.start, matrix, cov, push),
            matrix,
            cov,
            self.observation,
            F.Diagonal(noise.variances()) if noise.is_diagonal else noise(),
            push,
            shift,
        )

    def _first_state(
        self, start: str, matrix: Tensor, cov: Tensor, push: Tensor
    ) -> tuple[Tensor, Tensor]:
        if start == "known":
            return self.initial_mean, self.initial_cov
        identity = torch.eye(self.state_dim, dtype=matrix.dtype, device=matrix.device)
        if start == "diffuse":
            return torch.zeros_like(identity[0]), identity
        settled = F.stationary_cov(matrix, cov)
        first = push[..., 0, :] if self.input_dim else push
        return apply(torch.linalg.inv(identity - matrix), first), settled

    def _regressions(self) -> Equations:
        """Return the coefficients and noise of the three equations; the first may have none."""
        return (
            ([self._initial_mean], self._initial_cov) if self.start == "known" else None,
            *self._step_equations(bool(self.input_dim)),
        )

    def expect_batch(self, batch: Batch) -> Expectation:
        posterior = self.smooth_batch(batch)
        moments = statistics.all_moments(batch, self.build_system(batch), posterior)
        return Expectation(posterior.log_likelihood, [(self, moments)])

    def initialize_batch(self, batch: Batch, attempt: int) -> None:
        start_linear(self, self._regressions(), self._driven_by, batch, attempt)


def _noise(equation: str, structure: str, rank: int | None, dim: int) -> Covariance:
    name = f"{equation}_covariance"
    if check_choice(name, structure, [*STRUCTURES, "low_rank"]) == "low_rank":
        rank = check_count(f"{equation}_rank", rank)  # type: ignore[arg-type]
        # Loadings of 0 are a saddle point, which gradients would never leave.
        return LowRankCovariance(0.3 * torch.randn(dim, rank), torch.ones(dim))
    if rank is not None:
        raise ValueError(f"{equation}_rank needs {name}='low_rank', got {name}={structure!r}.")
    return identity_covariance(structure, (dim,), singular=True)


def _solvable(blocks: list[Real], cov: Covariance) -> list[Constrained]:
    """An M-step cannot move along a direction without noise, so gradients must do it."""
    if not cov.is_singular:
        return [*blocks, cov]
    return [cov] if cov.is_diagonal else []


def _present(given: dict[str, Any], start: str) -> dict[str, Any]:
    """Convert the values that are not None."""
    if start != "known" and not (given["initial_mean"] is given["initial_cov"] is None):
        raise ValueError(
            f"start={start!r} has no use for initial_mean and initial_cov. Pass None for both."
        )
    return {
        name: value if isinstance(value, F.Diagonal) else as_tensor(name, value)
        for name, value in given.items()
        if value is not None
    }


def matrix_shape(name: str, value: Tensor) -> torch.Size:
    if value.ndim != 2:
        raise ValueError(f"{name} must be a matrix, got shape {tuple(value.shape)}.")
    return value.shape


def common_dtype(values: dict[str, Any]) -> torch.dtype:
    """Return the widest dtype among tensors and arrays; lists and numbers have no say."""
    typed = [as_tensor(name, value) for name, value in values.items() if hasattr(value, "dtype")]
    dtypes = [tensor.dtype for tensor in typed if tensor.is_floating_point()]
    return max(dtypes, key=lambda dtype: dtype.itemsize, default=torch.get_default_dtype())
