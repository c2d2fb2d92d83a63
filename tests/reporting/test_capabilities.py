"""A user's model that has a capability is treated as the library's own are."""

import pytest
import torch

from torchssm import functional as F
from torchssm.data import read_table
from torchssm.models import AR, Classifies, Decomposes, LinearGaussianSSM, SequenceModel
from torchssm.reporting import states_figure
from torchssm.training import predict
from torchssm.training._scoring.scores import Scores


class Sign(SequenceModel):
    """White noise about -1 or about 1."""

    obs_dim, num_classes, objective = 1, 2, "generative"

    def filter_batch(self, batch):
        before = (
            batch.y.new_zeros(len(batch.y), 2) if batch.state is None else batch.state.belief[0]
        )
        terms = -0.5 * (batch.y - batch.y.new_tensor([-1, 1])).square().nan_to_num()
        joint = before.log_softmax(-1)[:, None] + terms.cumsum(1)
        return F.HMMFiltered(joint.softmax(-1), joint[:, -1].logsumexp(-1)), (joint[:, -1],)

    def class_log_probs(self, y, lengths=None, inputs=None, times=None):
        return self.advance(y, lengths)[1].belief[0].log_softmax(-1)


class Coordinates(LinearGaussianSSM):
    def decompose(self, y, lengths=None, inputs=None, times=None):
        mean, cov, *_ = self.smooth(y, lengths)
        rows = self.observation
        return {
            name: (mean[..., i, None] * rows[:, i], cov[..., i, i, None] * rows[:, i] ** 2)
            for i, name in enumerate(["slow", "fast"])
        }


@pytest.fixture
def table(tmp_path):
    (tmp_path / "data.csv").write_text("y\n0.5\n-0.25\n0.75\n")
    return read_table(tmp_path / "data.csv")


def test_a_users_classifier_is_predicted_drawn_and_scored(table):
    model = Sign()
    assert isinstance(model, Classifies)
    assert not isinstance(model, Decomposes)
    best, _, chance = predict(model, table, horizon=0).frames["classes"].iloc[0, -3:]
    assert (best, chance) == ("1", pytest.approx(torch.tensor(2.0).sigmoid().item()))
    assert len(states_figure(model, table).axes) == 2  # it cannot smooth, so this was its filter
    batch = {"y": table.y, "lengths": table.lengths, "labels": torch.ones(1, 3).long()}
    assert Scores(model)(model, batch, model(table.y))["accuracy"].compute() == 1


def test_a_users_parts_are_predicted_and_drawn(table):
    model = Coordinates(2, 1)
    states = predict(model, table, horizon=0).frames["states"]
    total = (states["y_slow"] + states["y_fast"]).tolist()
    assert total == pytest.approx(states["y_smoothed"].tolist(), abs=1e-5)
    assert "state_0" not in states
    titles = [ax.get_title("left") + ax.get_title() for ax in states_figure(model, table).axes]
    assert titles[1:] == ["slow of y", "fast of y"]


def test_an_autoregressions_state_shares_the_panel_of_its_data(table):
    assert len(states_figure(AR(2), table).axes) == 1
