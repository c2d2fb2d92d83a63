from tests.models.families import Family
from tests.models.families.particle import Driven
from torchssm import ExtendedKalmanFilter, UnscentedKalmanFilter
from torchssm.models import Oscillator

FAMILIES = [
    Family("extended", lambda: ExtendedKalmanFilter(Driven()), timed=True, slow=True),
    Family("unscented", lambda: UnscentedKalmanFilter(Driven(), kappa=1.0), timed=True, slow=True),
    Family("oscillator", lambda: UnscentedKalmanFilter(Oscillator()), slow=True),
]
