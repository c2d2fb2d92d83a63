from tests.models.families import Family
from torchssm import HMM
from torchssm import emissions as E


def family(name, make, **values):
    def truth(model):
        model.transitions.matrix = [[0.9, 0.1], [0.2, 0.8]]
        for path, value in values.items():
            model.emission.constrained(path).assign(value)

    return Family(name, lambda: HMM(make()), truth=truth if values else None)


def table():
    parts = [E.Gaussian(2, 2), E.Poisson(2, 1), E.Categorical(2, 3)]
    return E.Product(parts, columns=[[3, 0], [1], [2]])


MEANS, RATES = [[-2.0, 1.0], [2.0, 0.0]], [[1.0, 9.0], [8.0, 2.0]]
MODES = [[[-4.0, 2.0], [-4.0, -2.0]], [[4.0, 2.0], [4.0, -2.0]]]
FAMILIES = [
    family("bernoulli", lambda: E.Bernoulli(2, 3), probs=[[0.9, 0.1, 0.8], [0.2, 0.8, 0.1]]),
    family("poisson", lambda: E.Poisson(2, 2), rate=RATES),
    family("negative-binomial", lambda: E.NegativeBinomial(2, 2), mean=RATES),
    family("multinomial", lambda: E.Multinomial(2, 3, 6), probs=[[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]]),
    family("gamma", lambda: E.Gamma(2, 2), mean=RATES),
    family("von-mises", lambda: E.VonMises(2, 2), mean=[[3.1, 1.0], [0.0, -2.0]]),
    family("student-t", lambda: E.StudentT(2, 2), mean=MEANS, df=[4.0, 8.0]),
    family("mixture-full", lambda: E.GaussianMixture(2, 2), mean=MODES),
    family("mixture-diagonal", lambda: E.GaussianMixture(2, 2, 3, "diagonal")),
    family("mixture-tied", lambda: E.GaussianMixture(2, 2, 3, "tied")),
    family("low-rank", lambda: E.Gaussian(2, 4, "low_rank", rank=1), mean=[[2.0] * 4, [-1.0] * 4]),
    family("product-table", table, **{"parts.0.mean": MEANS}),
    family("product-lags", lambda: E.Product([E.Bernoulli(2, 1), E.Autoregressive(2, 1, 2)])),
]
