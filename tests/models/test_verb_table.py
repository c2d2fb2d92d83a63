"""The conformance table covers every exported model, and docs/verbs.md says what it finds."""

import inspect
import re
from pathlib import Path

import pytest

from tests.models.families import QUICK, VERBS, all_families
from tests.test_public_api import exports
from torchssm.filters import GaussianFilter, StateSpaceEngine
from torchssm.models import DiscreteModel, KalmanModel, SequenceModel, StateSpaceModel

PAGE = Path(__file__).parents[2] / "docs" / "verbs.md"
CELLS = {"yes": {True}, "no": {False}, "depends": {True, False}}
BASES = {DiscreteModel, KalmanModel, StateSpaceEngine, GaussianFilter}  # only to be subclassed


def exported(base):
    """Return the subclasses that any public package exports, less the protocol's bases."""
    return {x for _, _, x in exports() if inspect.isclass(x) and base in x.__mro__[1:]} - BASES


@pytest.fixture(scope="module")
def rows():
    return [(family.new(), set(VERBS) - set(family.verbs)) for family in all_families()]


def test_every_exported_model_and_engine_has_a_row(rows):
    assert exported(SequenceModel) == {type(model) for model, _ in rows}
    inside = {type(part) for model, _ in rows for part in model.modules()}
    assert exported(StateSpaceModel) <= inside


def test_the_quick_tier_names_only_rows():
    assert set(QUICK) <= {family.name for family in all_families()}


def test_the_rows_meet_every_verb():
    """Hooks, such as `advance_batch`, are no verbs, and belong to a base of this class."""
    assert set(VERBS) == {name for name in vars(SequenceModel) if name[0] != "_"}


def test_the_page_agrees_with_the_rows(rows):
    """A cell is "yes" if all the rows of its class offer the verb, and "no" if none does."""
    top = PAGE.read_text().partition("\n## ")[0]
    lines = [line for line in top.splitlines() if line.startswith("|")]
    header, _, *table = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    verbs = [cell.strip("`") for cell in header[2:]]
    stated = {
        name: {verb: cell.split()[0] for verb, cell in zip(verbs, cells, strict=True)}
        for names, _, *cells in table
        for name in re.findall(r"`(\w+)`", names)
    }
    assert set(stated) == {cls.__name__ for cls in exported(SequenceModel)}
    assert set().union(*(lacks for _, lacks in rows)) <= set(verbs)
    for name, cells in stated.items():
        for verb, cell in cells.items():
            offered = {verb not in lacks for model, lacks in rows if type(model).__name__ == name}
            assert offered == CELLS[cell], (name, verb)
