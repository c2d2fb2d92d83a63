"""What later packages of torchssm use beside this one's public names. It is not for users."""

from torchssm.emissions import _normal_noise as normal_noise
from torchssm.emissions._base import check_bits, check_whole_numbers
from torchssm.emissions._bernoulli import Bits
from torchssm.emissions._conditional import has_lags
from torchssm.emissions._moments import innermost, moment_of_draws
from torchssm.emissions._normal_noise import factored_log_density
from torchssm.emissions._parameters import Bounded
from torchssm.emissions._poisson import Counts, LogRateCounts
