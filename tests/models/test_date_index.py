"""A pandas index that contradicts one step a row gets a warning, whose remedy works."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.tseries.holiday import USFederalHolidayCalendar

import torchssm
from torchssm import HMM, emissions
from torchssm import functional as F
from torchssm.models import structural

pytestmark = pytest.mark.filterwarnings("error")

MONTHS = pd.date_range("2020-01-01", periods=24, freq="MS")
HOLIDAYS = pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar())
TRADING = pd.date_range("2023-11-01", periods=60, freq=HOLIDAYS)
SESSIONS = pd.DatetimeIndex([d + pd.Timedelta(hours=h) for d in TRADING for h in range(9, 16)])


def series(index):
    index = pd.DatetimeIndex(index, freq=None) if isinstance(index, pd.DatetimeIndex) else index
    return pd.Series(np.sin(np.arange(len(index))), index)


def hmm():
    torch.manual_seed(0)
    return HMM(emissions.Gaussian(2, 1)).double()


def regression():
    return structural.Structural(structural.Level(), structural.Regression(1)).double()


def remedied(call, match, **names):
    """Return the value of the code in the warning that a call gives."""
    with pytest.warns(UserWarning, match=match) as caught:
        call()
    assert caught[0].filename == __file__
    return eval(re.search(r"`([^`]*\.[^`]*)`", str(caught[0].message))[1], {"pd": pd, **names})


CALENDARS = {
    **{
        freq: pd.date_range("2020-01-01", periods=24, freq=freq)
        for freq in ("100ms", "h", "D", "W", "SMS", "MS", "ME", "BME", "QS", "YE")
    },
    "mid-month": MONTHS + pd.Timedelta(days=14),
    "summer time": pd.date_range("2024-03-20", periods=24, tz="Europe/Berlin"),
    "periods": MONTHS.to_period("M"),
    "dates": pd.Index(MONTHS.date),
    "text": MONTHS.strftime("%Y-%m"),
    "durations": pd.to_timedelta(np.arange(24), "s"),
    "levels": pd.MultiIndex.from_product([["a"], MONTHS]),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_a_gap_is_named_and_its_remedy_makes_it_a_missing_step(name):
    whole, model = series(CALENDARS[name]), hmm()
    model(whole)
    y = whole.iloc[np.arange(24) != 7]
    filled = remedied(lambda: model(y), "out of step", y=y)
    assert model(filled) == model(np.where(np.arange(24) == 7, np.nan, whole))


@pytest.mark.parametrize(
    "index",
    [
        pd.bdate_range("2024-01-01", periods=30),
        TRADING,
        TRADING.to_period("D"),
        SESSIONS,
        pd.Timestamp("2024-01-01") + pd.to_timedelta([0, 1.05, 1.98, 3.1, 4], "s"),
        pd.Index([5, 3, 9]),
        pd.Index(["b", "a", "c"]),
    ],
)
def test_rows_that_are_usually_taken_as_consecutive_pass(index):
    y, model = series(index), hmm()
    assert model(y) == model(y.to_numpy())


@pytest.mark.parametrize(
    ("index", "named"),
    [
        (TRADING.delete(range(20, 30)), "2023-11-30 to 2023-12-15"),
        (SESSIONS.delete(10), "2023-11-02 11:00:00 to 2023-11-02 13:00:00"),
        (MONTHS[[0, 1, 3, 5, 8]], "2020-02-01 to 2020-04-01"),
        (pd.date_range("2024-01-01", periods=72, freq="h").delete(range(24, 48)), "23:00:00 to"),
        (pd.Timestamp("2024-01-01") + pd.to_timedelta([0, 7, 20, 26, 71], "s"), "00:00:07 to"),
    ],
)
def test_other_gaps_get_a_remedy_that_ends_the_warning(index, named):
    y, model = series(index), hmm()
    assert model(remedied(lambda: model(y), named, y=y)).isfinite()


@pytest.mark.parametrize(
    ("rows", "fault"),
    [
        (np.arange(24)[::-1], "newest first"),
        ([1, 0, *range(2, 24)], "not in order: 2020-01-01 follows 2020-02-01"),
        ([0, 1, *range(1, 24)], "repeats 2020-02-01"),
    ],
)
def test_disorder_is_named_and_its_remedy_restores_the_series(rows, fault):
    whole, model = series(MONTHS), hmm()
    y = whole.iloc[rows]
    assert model(remedied(lambda: model(y), fault, y=y)) == model(whole)


@pytest.mark.parametrize(
    "verb", ["forward", "filter", "smooth", "decode", "impute", "advance", "initialize"]
)
def test_every_verb_looks_at_every_sequence(verb):
    y = [series(MONTHS).to_frame(), series(MONTHS.delete(3)).to_frame()]
    with pytest.warns(UserWarning, match=r"y\[1\] goes from 2020-03-01 to 2020-05-01"):
        getattr(hmm(), verb)(y)


def test_a_fit_warns_once_and_padding_is_not_looked_at():
    y = series(MONTHS.delete(20))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        torchssm.fit(hmm().float(), y, seed=0)
    assert sum("out of step" in str(each.message) for each in caught) == 1
    hmm()(y, lengths=20)


def test_times_settle_a_gap_only_for_a_model_that_reads_them():
    y = series(MONTHS.delete(3))
    times = (y.index - y.index[0]).days.to_numpy()
    continuous = structural.Structural(structural.Wiener()).double()
    assert continuous(y, times=times) == continuous(y.to_numpy(), times=times)
    with pytest.warns(UserWarning, match="out of step"):
        hmm()(y, times=times)
    with pytest.warns(UserWarning, match="`times`"), pytest.raises(ValueError, match="pass times"):
        continuous(y)


def test_companions_must_share_the_index():
    y, inputs, model = series(MONTHS), series(MONTHS) ** 2, regression()
    right = model(y, inputs=inputs)
    assert model(y, inputs=inputs.reset_index(drop=True)) == right
    inputs = inputs[::-1]
    aligned = remedied(lambda: model(y, inputs=inputs), "row 0 is 2021-12", y=y, inputs=inputs)
    assert model(y, inputs=aligned) == right
    with pytest.warns(UserWarning, match="inputs runs newest first"):
        model(y.to_numpy(), inputs=inputs)
    with pytest.warns(UserWarning, match="index of labels differs"):
        hmm()(pd.Series([0.1, 0.2, 0.3]), labels=pd.Series([0, 1, 1], [2, 1, 0]))


def test_future_inputs_must_follow_the_data():
    inputs, model = series(MONTHS) ** 2, regression()
    given = {"y": series(MONTHS)[:18], "horizon": 3, "inputs": inputs[:18]}
    model.forecast(**given, future_inputs=inputs[18:21])
    for start in (0, 19):
        with pytest.warns(UserWarning, match="step after the last of y, 2021-06-01"):
            model.forecast(**given, future_inputs=inputs[start : start + 3])


@pytest.mark.parametrize("name", ["lengths", "labels", "times", "inputs"])
@pytest.mark.parametrize("num_steps", [3, 5])
def test_a_stray_axis_is_refused(name, num_steps):
    y = torch.randn(3, num_steps, 1)
    given = {
        "lengths": torch.tensor([3, 2, 1]),
        "labels": torch.zeros(3, num_steps, dtype=torch.long),
        "times": torch.arange(num_steps).expand(3, -1),
        "inputs": y + 1,
    }[name]
    model = regression() if name == "inputs" else hmm()
    assert model(y, **{name: given}).shape == (3,)
    for stray in (given[..., None], given[:, None]):
        for call in (model, model.smooth, lambda *a, **k: torchssm.fit(model, *a, **k)):
            with pytest.raises(ValueError, match=name):
                call(y, **{name: stray})


def test_functions_refuse_a_column_of_lengths_but_still_broadcast():
    operands, column = (torch.zeros(2), torch.zeros(2, 2), torch.randn(3, 4, 2)), [[4], [3], [2]]
    with pytest.raises(ValueError, match=r"lengths\.squeeze"):
        F.hmm_log_likelihood(*operands, column)
    grid = F.hmm_log_likelihood(*operands, torch.tensor(column).expand(3, 3))
    torch.testing.assert_close(grid.diagonal(), F.hmm_log_likelihood(*operands, [4, 3, 2]))
    torch.testing.assert_close(F.hmm_log_likelihood(*operands, column[:2]), grid[:2])


def test_lengths_are_judged_against_all_operands():
    initial, move, scores = torch.randn(3, 2), torch.zeros(2, 2), torch.randn(3, 4, 2)
    lengths = torch.tensor([4, 3, 2])
    with pytest.raises(ValueError, match=r"lengths\.squeeze"):
        F.hmm_log_likelihood(initial, move, scores[0], lengths[:, None])
    grid = F.hmm_log_likelihood(initial[:, None], move, scores, lengths[:, None])
    rows = [F.hmm_log_likelihood(initial[i], move, scores[:, : lengths[i]]) for i in range(3)]
    torch.testing.assert_close(grid, torch.stack(rows))


@pytest.mark.parametrize("function", ["hmm", "kalman"])
def test_functions_read_the_index_too(function):
    def score(y, steps=()):
        one, move = torch.ones(1, 1), torch.ones(*steps, 1, 1)
        if function == "hmm":
            return F.hmm_log_likelihood(torch.zeros(1), move, y)
        system = {"initial_mean": torch.zeros(1), "initial_cov": one, "transition": one}
        system |= {"transition_cov": move, "observation": one, "observation_cov": one}
        return F.kalman_log_likelihood(y, F.LinearGaussian(**system))

    whole, gappy = series(MONTHS), series(MONTHS.delete(5))
    assert score(whole) == score(whole.to_numpy())
    for y, message in [(whole[::-1], "newest first"), (gappy, "2020-05-01 to 2020-07-01")]:
        with pytest.warns(UserWarning, match=message):
            score(y)
    assert score(gappy, steps=(22,)).isfinite()  # each move may allow for its own gap


def test_an_uneven_future_suits_only_a_model_in_continuous_time():
    future = series(MONTHS[[12, 13, 14, 15, 20]])
    given = {"times": np.arange(12.0), "future_times": [12.0, 13, 14, 15, 20]}
    timed = structural.Structural(structural.Wiener()).forecast(series(MONTHS[:12]), 5, **given)
    assert timed.log_prob(future) == timed.log_prob(future.to_numpy())
    with pytest.warns(UserWarning, match="newest first"):
        timed.log_prob(future[::-1])
    with pytest.warns(UserWarning, match="out of step"):
        hmm().forecast(series(MONTHS[:12]), 5, **given).log_prob(future)
