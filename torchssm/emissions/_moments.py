"""What a user's distribution can be trusted to say about its draws."""

from torch import Tensor
from torch.distributions import Categorical, Distribution, Independent, MixtureSameFamily, VonMises


def innermost(law: Distribution) -> Distribution:
    """Return the distribution inside any mixtures and `Independent` wrappers."""
    if isinstance(law, MixtureSameFamily):
        return innermost(law.component_distribution)
    return innermost(law.base_dist) if isinstance(law, Independent) else law


def moment_of_draws(law: Distribution, name: str) -> Tensor:
    """Return the mean or variance of the draws as numbers, or raise `NotImplementedError`.

    Torch's `VonMises` gives an unwrapped mean and a circular variance, and `Categorical` gives NaN.
    """
    if getattr(type(innermost(law)), name) in (getattr(VonMises, name), getattr(Categorical, name)):
        raise NotImplementedError
    return getattr(law, name)
