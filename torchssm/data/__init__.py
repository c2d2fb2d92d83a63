"""Tables of sequences: from a file, bundled with the package, or simulated."""

from torchssm.data._chorales import read_chorales, transpose_randomly
from torchssm.data._datasets import DATASETS, load_dataset
from torchssm.data._read import read_table
from torchssm.data._simulated import simulate_beacons, simulate_oscillator, simulate_turns
from torchssm.data._table import Table

__all__ = [
    "DATASETS",
    "Table",
    "load_dataset",
    "read_chorales",
    "read_table",
    "simulate_beacons",
    "simulate_oscillator",
    "simulate_turns",
    "transpose_randomly",
]
