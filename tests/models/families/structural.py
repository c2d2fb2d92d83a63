import torch

from tests.models.families import Family
from torchssm import structural as s


def random_walks(model, shape, generator):
    """A diffuse start cannot be sampled."""
    return torch.randn(*shape, model.obs_dim, generator=generator).double().cumsum(1)


FAMILIES = [
    Family(
        "structural",
        lambda: s.Level() + s.Cycle(5) + s.AR(2) + s.Regression(1),
        data=random_walks,
        shortest=2,
    ),
    Family("structural-stationary", lambda: s.Cycle(5) + s.AR(3)),
    Family(
        "tracking",
        lambda: s.Structural(s.ConstantVelocity(2)),
        timed=True,
        data=random_walks,
        shortest=2,
    ),
]
