from tests.models.families import Family
from tests.models.families.core import rotation
from tests.models.families.structural import random_walks
from torchssm import LinearGaussianSSM
from torchssm.models import MixtureStart


def diffuse():
    """A flat start leaves the states' scale to a frozen `observation`."""
    model = LinearGaussianSSM(2, 2, start="diffuse")
    model.observation = [[1.0, 0.3], [-0.5, 1.0]]
    return model.freeze("observation")


FAMILIES = [
    Family(
        "linear-stable-diagonal",
        lambda: LinearGaussianSSM(2, 3, 1, observation_covariance="diagonal", stable=True),
        truth=rotation,
    ),
    Family("linear-stationary", lambda: LinearGaussianSSM(2, 2, start="stationary")),
    Family("linear-diffuse", diffuse, data=random_walks, shortest=2),
    Family(
        "mixed-start",
        lambda: MixtureStart(LinearGaussianSSM(1, 1), 2),
        lacks=("decode",),
        slow=True,
    ),
]
