"""Data in the forms that other libraries use."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.nn.utils.rnn import pack_sequence

from torchssm._core.sequences import as_sequences, check_lengths
from torchssm.data import load_dataset

RAGGED = [torch.ones(3, 2), torch.ones(2, 2)]
DATES = pd.date_range("2020-01-01", periods=3)


def test_nullable_columns_are_numbers_with_gaps():
    frame = pd.DataFrame({"a": [0.1, None], "b": [None, 2], "c": [True, None]}).convert_dtypes()
    found, _ = as_sequences("y", frame)
    np.testing.assert_array_equal(found, [[0.1, np.nan, 1], [np.nan, 2, np.nan]])


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
@pytest.mark.parametrize(
    ("make", "remedy"),
    [
        (lambda: [1.0, None], "object values.*NaN where missing"),
        (lambda: pd.DataFrame({"a": [1.0], "b": ["2"]}), "Convert them to numbers"),
        (lambda: DATES, "Give times as numbers"),
        (lambda: DATES.tz_localize("UTC"), "Give times as numbers"),
        (lambda: load_dataset("geyser"), "one of its fields: y, "),
        (lambda: pack_sequence(RAGGED), "pad_packed_sequence"),
        (lambda: torch.nested.nested_tensor(RAGGED), r"y\.unbind"),
    ],
)
def test_what_cannot_be_read_comes_with_a_remedy(make, remedy):
    with pytest.raises(TypeError, match=remedy):
        as_sequences("y", make())


def test_lengths_of_joined_sequences_point_to_a_split():
    with pytest.raises(ValueError, match=r"np\.split"):
        check_lengths([30, 30], (), 60, torch.device("cpu"))
