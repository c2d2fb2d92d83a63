"""What every package may use."""

from torchssm._core.batch import Batch, State
from torchssm._core.checks import (
    check_above,
    check_choice,
    check_count,
    check_coverage,
    check_nonnegative,
)
from torchssm._core.dates import check_index, check_sequel, reads_times
from torchssm._core.guards import (
    after,
    deferring,
    hold_values,
    may_peek,
    readable,
    refuse,
    untraced,
    value_check,
)
from torchssm._core.limits import (
    TooLargeError,
    building,
    building_for,
    check_memory,
    check_stored,
    is_negligible,
)
from torchssm._core.linalg import (
    Elimination,
    apply,
    cholesky,
    definite_factor,
    deviations,
    eliminate,
    identity_like,
    invert_triangle,
    log_determinant,
    psd_cholesky,
    psd_solve,
    push,
    spectral_radius,
    symmetrize,
)
from torchssm._core.logspace import (
    LOG_ROOT_TWO_PI,
    below_infinity,
    log_normalize,
    logsumexp,
    safe_log,
)
from torchssm._core.loops import iterate, iterating
from torchssm._core.networks import (
    MLP,
    Context,
    Standardize,
    check_network,
    is_frozen,
    may_restart,
    one_hot,
    scatter_steps,
    triangle,
    triangle_size,
)
from torchssm._core.overrides import Override, overriding
from torchssm._core.private_draws import this_thread
from torchssm._core.seeding import Noise, random_scope, random_state, repeating, set_random_state
from torchssm._core.sequences import (
    Array,
    as_sequences,
    as_tensor,
    broadcast_shape,
    check_lengths,
    keep,
    valid_steps,
)
from torchssm._core.summaries import (
    center_and_scale,
    center_and_scales,
    full_precision,
    has_weight,
    moving_average,
    robust_scale,
    standardized,
    state_variance,
    widen,
    widest_dtype,
)
from torchssm._core.torch_private import (
    NATIVE_LIBRARY,
    NO_VALIDATION,
    OperatorMode,
    buffer_table,
    compound_kernel,
    decomposition,
    gradients_are_batched,
    in_functorch,
    is_jit_tracing,
    lasting,
    module_table,
    parameter_table,
    reads_own_state,
    running_gradient,
    same_generator,
    stop_validating,
    tree_map,
    under_transform,
    unsaved_buffers,
    validates,
    without_saving_hooks,
)
from torchssm._core.unimplemented import naming_undefined, undefined
