"""What later packages of torchssm use beside this one's public names. It is not for users."""

from torchssm.parameters._arguments import added_attributes, is_library, recorded_arguments
from torchssm.parameters._coefficients import Coefficients, StableMatrix, stable_share
from torchssm.parameters._constrained import finite_log, holding, perturb
from torchssm.parameters._covariance import STRUCTURES, identity_covariance
from torchssm.parameters._elementwise import angle, is_angle, unwrapped
from torchssm.parameters._kept import keeping, kept_values
from torchssm.parameters._operations import identified, inflate, permute
from torchssm.parameters._part import (
    all_fixed,
    constrained_in,
    count_free,
    covariances_of_means,
    detach_frozen,
    log_prior_of,
    named_members,
    own_parameter,
    scaled_means,
)
from torchssm.parameters._regression import (
    Moments,
    maximize_regression,
    maximize_rows,
    weighted_moments,
    with_prior_guess,
)
from torchssm.parameters._stationary import InvertibleCoefficients, StationaryCoefficients
