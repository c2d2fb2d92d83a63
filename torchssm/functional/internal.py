"""What later packages of torchssm use beside this one's public names. It is not for users."""

from torchssm.functional._autograd import Gradients, as_array, define_op, register_backward
from torchssm.functional._backends import BASIC_BACKENDS, HMM_BACKENDS
from torchssm.functional._discretize import discretize, discretize_matern, settled_cov
from torchssm.functional._gaussian import (
    Backward,
    Gaussian,
    condition,
    draw,
    has_cancelled,
    look_back,
    observed_block,
    step_back,
)
from torchssm.functional._mixture import Components, merge
from torchssm.functional._product import inference as product_inference
from torchssm.functional._product.reference import Product, split_states, stack_matrices
from torchssm.functional._product.reference import predict as predict_product
from torchssm.functional._recursion import linear_recursion
from torchssm.functional._semi_markov.dispatch import backend_for as semi_markov_backend
from torchssm.functional._semi_markov.dispatch import checked as checked_segments
from torchssm.functional._semi_markov.operands import Backend as SemiMarkovBackend
from torchssm.functional._semi_markov.operands import Segments
from torchssm.functional._semi_markov.reference import predict as predict_segments
from torchssm.functional.kalman import innovations, rough_variances
