from functools import partial

from tests.models.families import Family
from torchssm.models import SwitchingChains, SwitchingLDS

row = partial(Family, lacks=("sample_posterior",), slow=True)


def variational(name, kind, *sizes):
    return Family(name, partial(kind, *sizes, inference="variational"), slow=True, bound=True)


FAMILIES = [
    row("switching-lds", lambda: SwitchingLDS(2, 2, 2, 1)),
    row("switching-chains", lambda: SwitchingChains(2, 1, 2, inference="imm")),
    variational("switching-lds-variational", SwitchingLDS, 2, 1, 2, 1),
    variational("switching-chains-variational", SwitchingChains, 2, 1, 2),
]
