import math

import pytest
import torch
from torch.distributions import Normal

from torchssm import structural
from torchssm.data import Table
from torchssm.training import (
    ForecastMetrics,
    SequenceDataModule,
    compose_config,
    load_checkpoint,
    run,
)
from torchssm.training._scoring.forecasts import ForecastScoring, _NormalForecast


def data_of(y, lengths, inputs=None, **options):
    return SequenceDataModule(Table(y, torch.tensor(lengths), None, inputs, ["y"]), **options)


def test_metrics_equal_their_closed_forms():
    z = torch.linspace(-3, 3, 601).view(1, -1, 1)
    forecast, metrics = (
        _NormalForecast(torch.ones_like(z), torch.full_like(z, 4)),
        ForecastMetrics(),
    )
    metrics.update(forecast, torch.full_like(z, torch.nan))
    values, unit = metrics(forecast, 1 + 2 * z), Normal(0, 1)
    crps = 2 * (z * (2 * unit.cdf(z) - 1) + 2 * unit.log_prob(z).exp() - math.pi**-0.5)
    assert values == metrics.compute()
    assert values["crps"].item() == pytest.approx(crps.mean().item(), rel=1e-3)
    assert values["rmse"].item() == pytest.approx(2 * z.square().mean().sqrt().item(), rel=1e-5)
    assert values["coverage"].item() == pytest.approx(391 / 601)


def test_seasonal_naive_skips_gaps_and_never_looks_ahead():
    y = torch.arange(12.0).double().view(1, -1, 1)
    y[0, 6] = torch.nan
    data = data_of(y, [12], val_fraction=0, test_fraction=1 / 3)
    mean, _, high = ForecastScoring(3, period=2)(None, data).band[:, 8:, 0]
    assert mean.tolist() == [4, 7, 4, 9]
    torch.testing.assert_close(high - mean, 1.959964 * 2 * y.new_tensor([2, 1, 3, 1]).sqrt())
    with pytest.raises(ValueError, match="Shorten the period"):
        ForecastScoring(3, period=20)(None, data)


@torch.no_grad()
def test_rolling_forecasts_equal_fresh_ones_in_ragged_sequences():
    y, inputs = torch.randn(2, 2, 20, 1, generator=torch.Generator().manual_seed(0)).double()
    data = data_of(y, [20, 10], inputs, val_fraction=0, test_fraction=0.4)
    model, errors = (structural.Level() + structural.Regression(1)).double(), []
    for row, start, stop in [(0, 12, 15), (0, 15, 18), (0, 18, 20), (1, 6, 9), (1, 9, 10)]:
        given = {"inputs": inputs[row, :start], "future_inputs": inputs[row, start:stop]}
        errors += [model.forecast(y[row, :start], stop - start, **given).mean - y[row, start:stop]]
    rmse = torch.cat(errors).square().mean().sqrt().item()
    assert ForecastScoring(3)(model, data).metrics["test/rmse"] == pytest.approx(rmse)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_any_model_is_scored_beside_another_and_the_naive_baseline(tmp_path, capsys):
    options = ["data=nile", "method=em", "method.restarts=1", "baseline.restarts=1"]
    config = compose_config(*options, "forecast.horizon=5", f"output_dir={tmp_path}")
    config.baseline_model = compose_config("model=local_level").model
    metrics = run(config)
    assert {"test/crps", "baseline/val/rmse", "seasonal_naive/test/coverage"} <= metrics.keys()
    assert "seasonal naive" in capsys.readouterr().out
    assert (tmp_path / "backtest.png").exists()
    assert isinstance(load_checkpoint(tmp_path / "baseline.ckpt"), structural.Structural)


def test_forecasts_need_held_out_steps(tmp_path):
    folder = tmp_path / "out"
    with pytest.raises(ValueError, match="held-out ends"):
        run(compose_config("experiment=nile_kalman", "forecast.horizon=5", f"output_dir={folder}"))
    assert not folder.exists()
