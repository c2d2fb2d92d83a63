from tests.models.families import Family
from torchssm import FactorialHMM, SwitchingHMM, emissions, transitions

STICKY = [[0.9, 0.1], [0.2, 0.8]]


def two_sources(model):
    model.chains[0].matrix = STICKY
    model.chains[1].matrix = [[0.8, 0.1, 0.1], [0.1, 0.8, 0.1], [0.2, 0.1, 0.7]]
    model.emission.effects = [[6.0, 1.0, 0.0], [1.0, 2.0, -2.0]]
    model.emission.cov = 0.25


def interleaved(model):
    model.switch.matrix = [[0.95, 0.05], [0.05, 0.95]]
    model.chains[1].matrix = STICKY
    model.chains[2].matrix = [[0.3, 0.7], [0.6, 0.4]]
    model.emissions[0].mean = [[-6.0, 0.0], [2.0, 1.0]]
    model.emissions[1].mean = [[-2.0, 0.0], [6.0, -1.0]]


def driven():
    return FactorialHMM([transitions.InputDriven(2, 1), 2], 2, covariance="spherical")


def timed():
    return FactorialHMM([2, transitions.ContinuousTime(3)], 2, covariance="diagonal")


def mean_field():
    return FactorialHMM([2, 3], 2, inference="mean_field")


def gaussians():
    return SwitchingHMM([emissions.Gaussian(2, 2), emissions.Gaussian(2, 2, "diagonal")])


def symbols():
    return SwitchingHMM([emissions.Categorical(2, 3), emissions.Categorical(3, 3)])


def autoregressive():
    return SwitchingHMM([emissions.Autoregressive(2, 2, order=1), emissions.Gaussian(1, 2)])


FAMILIES = [
    Family("factorial", lambda: FactorialHMM([2, 3], 2), truth=two_sources),
    Family("factorial-inputs", driven),
    Family("factorial-timed", timed, timed=True),
    Family("factorial-joint", lambda: FactorialHMM([2, 2], emission=emissions.Categorical(4, 3))),
    Family("factorial-mean-field", mean_field, slow=True, bound=True),
    Family("switching-hmm", gaussians, truth=interleaved),
    Family("switching-hmm-symbols", symbols),
    Family("switching-hmm-autoregressive", autoregressive),
]
