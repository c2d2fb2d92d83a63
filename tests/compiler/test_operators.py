"""Each operator, and its gradient, against torch's own. A new row needs a case here."""

import math
from unittest import mock

import pytest
import torch
from torch import linalg, nn, special
from torch.nn import functional as F
from torch.testing import assert_close

import torchssm
from tests.compiler.tools import Apply, assert_compiled_equals_eager
from torchssm.compiler._lowering import tracer
from torchssm.compiler._lowering.indexing import MOVES
from torchssm.compiler._lowering.pointwise import POINTWISE

pytestmark = pytest.mark.filterwarnings("error")
CONSTANT = torch.linspace(-1, 2, 9, dtype=torch.float64).reshape(3, 3).sin()


def each(names, prepare=lambda x: x):
    return lambda x: [getattr(torch, name)(prepare(x)) for name in names.split()]


def pairs(names):
    return lambda x: [getattr(torch, name)(x, x.flip(1) + 0.1) for name in names.split()]


def square(x):
    return x.reshape(-1, 3, 3)


def definite(x):
    return square(x) @ square(x).mT + torch.eye(3)


def in_place(x):
    z = x.clone()
    z[:, 1:4].mul_(x[:, :3]).add_(1)
    z[:, 0], z[:, 8] = x[:, 5], 2.0
    z[:, 6].zero_()
    z[:, [4, 5]] = x[:, :2].exp()
    z[:, torch.arange(9) == 7] = 3.0
    return z


def masked(x):
    z, rows, columns = x.clone(), square(x).clone(), square(x).clone()
    z[z > 0.5] = 0.5
    rows[x[:, :3] > 0] = 2.0
    columns[:, :, CONSTANT[0] > 0] = 3.0
    return [z, rows, columns, x.index_put((x < 0,), CONSTANT[0, 0], accumulate=True)]


def with_gaps(x):
    return x.where(x > -0.5, torch.nan)


def place(x):
    return x[:, :3].argmax(1, keepdim=True)


def each_row(x, index):
    return torch.arange(len(x))[:, None], index


torch.manual_seed(0)
GRU, LSTM = nn.GRUCell(6, 3).double(), nn.LSTMCell(9, 2).double()
LAYERS = nn.Sequential(nn.Linear(9, 4), nn.LayerNorm(4), nn.GELU(), nn.Linear(4, 2)).double()
TABLE = nn.Embedding(3, 2).double()

CASES = {
    "arithmetic": lambda x: [
        *pairs("add sub mul div maximum minimum copysign hypot atan2 logaddexp")(x),
        *(1 - x, 2 / x, x.add(x, alpha=3), x.addcmul(x, x, value=2), x.addcdiv(x, x + 9)),
        x.lerp(x.flip(1), 0.3),
    ],
    "rounding": lambda x: [
        *each("floor ceil trunc round sign sgn abs neg", lambda x: 3 * x)(x),
        *(x.round(decimals=1), x % 0.3, x.fmod(0.3), x.detach() // 0.3, (3 * x).long(), x.bool()),
        x.div(0.3, rounding_mode="trunc"),
    ],
    "powers": lambda x: [
        *each("sqrt rsqrt log log2 log10 log1p reciprocal", torch.abs)(x),
        *each("exp exp2 expm1")(x),
        *(
            x**2,
            x**-3,
            x.abs() ** 1.5,
            x.abs() ** x,
            2**x,
            x.xlogy(x.abs()),
            special.xlog1py(x, x * x),
        ),
    ],
    "waves": each("sin cos tan sinh cosh tanh atan asinh"),
    "inverses": lambda x: [*each("asin acos atanh", torch.tanh)(x), (x * x + 1.5).acosh()],
    "special": lambda x: [*each("erf erfc lgamma digamma")(x), special.ndtr(x)],
    "activations": lambda x: [
        getattr(F, name)(x)
        for name in [
            "relu",
            "sigmoid",
            "softplus",
            "silu",
            "elu",
            "leaky_relu",
            "gelu",
            "logsigmoid",
            "softsign",
            "hardtanh",
            "mish",
            "selu",
        ]
    ],
    "clamps": lambda x: [
        *(x.clamp(-0.5, 0.5), x.clamp(max=x.flip(1) + 1), x.clamp_min(0), x.clamp_max(0)),
        *(x.where(x > 0, torch.nan).nan_to_num(2.0), x.masked_fill(x < 0, 4.0)),
    ],
    "logic": lambda x: [
        *pairs("eq ne lt le gt ge")(x),
        *each("isnan isinf isposinf isneginf isfinite", lambda x: x.detach().relu().log())(x),
        *((x > 0) & (x < 1), (x > 1) | (x < 0), (x > 0) ^ (x > 1), ~(x > 0)),
    ],
    "reductions": lambda x: [
        *(getattr(square(x), name)(1) for name in ("sum", "mean")),
        *(
            getattr(square(x), name)(2)
            for name in ["amax", "amin", "logsumexp", "argmax", "argmin", "var", "std"]
        ),
        *(*x.max(1), *x.min(1), x.detach().prod(1), (x > 0).any(1), (x > -1).all(1), x.cumsum(1)),
        *(x.softmax(1), x.log_softmax(1), x.norm(dim=1), x.norm(1, dim=1), x.norm(math.inf, dim=1)),
    ],
    "sorting": lambda x: [*x[:, :5].sort(1), *x[:, :4].round().sort(descending=True, stable=True)],
    "moves": lambda x: [
        *(
            torch.stack([x, -x], 1),
            x.repeat(1, 2),
            x.roll(2, 1),
            square(x).tril(),
            square(x).triu(1),
        ),
        *(x[:, :2].diag_embed(), square(x).diagonal(dim1=1, dim2=2), x[:, 2], x[:, 1:7:2]),
        *(F.pad(x, (2, -1), value=1.5), x.repeat_interleave(2, 1), square(x).mT.reshape(-1, 9)),
    ],
    "in place": in_place,
    "masked": masked,
    "one hot": lambda x: F.one_hot(place(x), 4) * x[:, None, :4],
    "skipping NaN": lambda x: [
        pick(with_gaps(x), with_gaps(x.flip(1) + 0.1)).nan_to_num(7.0)
        for pick in (torch.fmax, torch.fmin)
    ],
    "shrinking": lambda x: [F.softshrink(x), F.softshrink(x, 0.2)],
    "running sums": lambda x: [x[:, :4].logcumsumexp(1), square(x).logcumsumexp(1)],
    "exponential": lambda x: [
        torch.matrix_exp(x[:, :4].reshape(-1, 2, 2)),
        torch.matrix_exp(30 * (square(x) - square(x).mT).tanh()),
    ],
    "inverse by factor": lambda x: [
        torch.cholesky_inverse(linalg.cholesky(definite(x), upper=upper), upper=upper)
        for upper in (False, True)
    ],
    "blocks": lambda x: [
        x @ torch.block_diag(TABLE.weight, CONSTANT, TABLE.weight),
        *(x.slice_scatter(x[:, :2].exp(), 1, 3, 5), x.select_scatter(x[:, 0].exp(), 1, 2)),
    ],
    "indices": lambda x: [
        *(
            x[:, [4, 0, 4]],
            square(x)[:, [0, 2], [1, 1]],
            x.gather(1, place(x)),
            x[each_row(x, -place(x))],
        ),
        *(
            x.scatter(1, place(x), x[:, 5:6]),
            x.scatter_add(1, place(x), x[:, 7:8]),
            x.scatter(1, place(x), 2.0),
        ),
        *(x.index_put(each_row(x, place(x)), x[:, 8:]), x.index_select(1, torch.tensor([3, 3]))),
        *(x.index_copy(1, torch.tensor([2]), x[:, :1]), CONSTANT[place(x)], TABLE(place(x))),
    ],
    "products": lambda x: [
        *(
            square(x) @ square(x),
            square(x) @ CONSTANT,
            square(x) @ CONSTANT[0],
            x[:, :3] @ CONSTANT[0],
        ),
        *(
            square(x).baddbmm(square(x), square(x), beta=2),
            torch.einsum("bij,bkj->bik", *[square(x)] * 2),
        ),
        *(x * CONSTANT[0].dot(TABLE.weight[:, 0]), x[:, 0].addmv(x[:, :3], CONSTANT[1])),
        linalg.cross(x[:, :3], x[:, 3:6]),
    ],
    "factors": lambda x: [
        *(linalg.cholesky(definite(x)), linalg.cholesky(definite(x), upper=True)),
        torch.cholesky_solve(square(x), linalg.cholesky(definite(x))),
        linalg.cholesky_ex(definite(x).detach() - 2 * torch.eye(3)).info,
        linalg.solve_triangular(definite(x), square(x), upper=True),
        linalg.solve_triangular(square(x), square(x), upper=False, left=False, unitriangular=True),
    ],
    "solves": lambda x: [
        *(
            linalg.solve(square(x), square(x).mT),
            linalg.solve(square(x), x[:, :3]),
            linalg.inv(square(x)),
        ),
        *(linalg.solve(square(x), definite(x), left=False), *linalg.slogdet(square(x))),
    ],
    "determinant": lambda x: [linalg.det(square(x)), definite(x).logdet()],
    "layers": lambda x: [LAYERS(x), GRU(x[:, :6], x[:, 6:]), *LSTM(x)],
}


def run(name):
    y = torch.randn(5, 2, 9, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    weights = [p for module in (GRU, LSTM, LAYERS, TABLE) for p in module.parameters()]
    assert_compiled_equals_eager(
        Apply(CASES[name], 9), "filter", {"y": y.requires_grad_()}, also=weights
    )


@pytest.mark.parametrize("name", CASES)
def test_values_and_gradients(name):
    run(name)


@pytest.mark.slow
def test_every_row_has_a_case():
    with mock.patch.object(
        tracer.Tracer, "_lower", autospec=True, side_effect=tracer.Tracer._lower
    ) as spy:
        for name in CASES:
            run(name)
    assert {*POINTWISE, *tracer.ROWS, *MOVES} - {
        call.args[1] for call in spy.call_args_list
    } == set()


@pytest.mark.parametrize("inlined", [150, 0])
@pytest.mark.parametrize(
    "name", ["exp", "expm1", "log", "log1p", "tanh", "sin", "cos", "sinh", "sigmoid"]
)
def test_elementary_functions_are_right_to_the_last_digits_and_at_the_edges(name, inlined):
    sizes = torch.logspace(-320, 308, 1500, dtype=torch.float64)
    edges = torch.tensor(
        [0, 1, 709.7, 709.9, 745, 746, math.pi, math.inf, math.nan], dtype=torch.float64
    )
    x = torch.cat([sizes, edges, torch.linspace(0, 50, 1001, dtype=torch.float64)])
    x = torch.cat([x, -x])
    x = x[~(x.abs() > {"sinh": 709, "sin": 2**48, "cos": 2**48}.get(name, math.inf))]
    is_infinite = x.isinf().double()  # which y must not be
    y = torch.stack([x.where(~x.isinf(), x.sign()), 1 - is_infinite], 1)
    fast = torchssm.compile(Apply(lambda y: getattr(torch, name)(y[:, 0] / y[:, 1]), 2))
    with mock.patch("torchssm.compiler._elementary._MOST_INLINED", inlined):
        found = fast.filter(y[None]).value.flatten()
    assert torchssm.compiler.explain(fast).startswith("compiled")
    assert_close(found, getattr(torch, name)(x), rtol=1e-15, atol=1e-307, equal_nan=True)


def test_an_angle_too_large_to_reduce_is_left_to_torch():
    y = torch.tensor([[1.0], [1e200]], dtype=torch.float64)
    assert_close(torchssm.compile(Apply(torch.sin, 1)).filter(y).value, y.sin())
