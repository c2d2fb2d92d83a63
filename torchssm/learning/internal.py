"""What later packages of torchssm use beside this one's public names. It is not for users."""

from torchssm._core import random_state, set_random_state
from torchssm.learning._fit.fit import check_trainable, fit_batches
from torchssm.learning._fit.journal import Journal
from torchssm.learning._fit.objective import (
    NonFiniteError,
    blaming_divergence,
    check_finite,
    is_noisy,
    locating,
)
from torchssm.learning._fit.restarts import best_start
from torchssm.learning._fit.shard import gathered, rank_and_count
