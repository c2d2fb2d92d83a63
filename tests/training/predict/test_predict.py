import csv
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hydra.utils import instantiate
from omegaconf import OmegaConf

import torchssm
from torchssm import HMM, LinearGaussianSSM, SequenceClassifier, emissions
from torchssm.data import read_table
from torchssm.training import predict, structural_model
from torchssm.training._cli import main
from torchssm.training._config import CONFIGS
from torchssm.training._predict.command import _parse
from torchssm.training._predict.frames import write_csv
from torchssm.training._predict.surprise import surprise

MODELS = sorted(path.stem for path in (CONFIGS / "model").glob("*.yaml"))
NEED_INPUTS = ("io_hmm", "neural_kalman")


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)


def table_of(text, **roles):
    Path("new.csv").write_text(text.replace(" ", "\n") + "\n", encoding="utf-8")
    return read_table("new.csv", **roles)


def command(*arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", ["torchssm", *arguments])
        main()


def configured(name):
    measured = {"obs_dim": 1, "input_dim": int(name in NEED_INPUTS), "num_symbols": 4}
    measured |= {"num_labels": 2, "center": [0.0], "scale": [1.0]}
    model = OmegaConf.load(CONFIGS / "model" / f"{name}.yaml")
    config = OmegaConf.create({"model": model, "measured": measured})
    torch.manual_seed(0)
    return instantiate(config.model.module, _convert_="all").double().eval()


def random_walk(drift=None):
    one = torch.ones(1, 1, dtype=torch.float64)
    return LinearGaussianSSM.from_parameters(
        0 * one[0], one, one, one, one, one, transition_input=drift and drift * one
    )


def weather(probs=((0.9, 0.1), (0.2, 0.8))):
    model = HMM(emissions.Categorical(2, len(probs[0]))).double()
    model.emission.probs = probs
    model.transitions.matrix = [[0.7, 0.3], [0.4, 0.6]]
    return model


@pytest.mark.parametrize("name", MODELS)
def test_every_configured_model_answers_every_part(name):
    table = table_of(
        "id,t,y,u a,1,1,1 a,2,0,2 a,3,3,0 a,4,2,1 a,5,,1 a,6,1,0 a,7,2,1 a,8,,3 "
        "b,1,2,0 b,2,1,1 b,3,0,1 b,4,3,2 b,5,,0",
        **{"columns": "y", "time": "t", "sequence": "id"},
        inputs="u" if name in NEED_INPUTS else None,
    )
    model = configured(name)
    model.metadata["schema"] = table.schema
    torchssm.save(model, "model.safetensors")
    command("predict", ".", "new.csv", "horizon=1", "num_samples=50", "num_particles=16")
    frames = {path.stem: pd.read_csv(path) for path in Path("predictions/new").iterdir()}
    first = "classes" if name == "hmm_classifier" else "states"
    assert set(frames) == {first, "imputed", "anomalies", "forecast"}
    assert frames["imputed"]["y_imputed"].tolist() == [0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0]
    assert frames["forecast"][["id", "t"]].to_numpy().tolist() == [["a", 8], ["b", 5]]
    assert frames["anomalies"]["surprise"].count() >= 6
    for part in (frames[first].drop(columns="y", errors="ignore"), frames["imputed"]):
        assert part.notna().all(axis=None)
    assert frames["forecast"].notna().all(axis=None)


# The terms of encoded_kalman's bound depend on later steps.
@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(MODELS) - {"encoded_kalman"}))
@torch.no_grad()
def test_surprise_is_the_drop_in_the_likelihood_of_a_prefix(name):
    model, lengths = configured(name), torch.tensor([12, 7])
    y = torch.randint(4, (2, 12, 1)).double()
    y[0, 5] = torch.nan
    inputs = torch.randn(2, 12, 1).double() if model.input_dim else None
    if model.is_stochastic:
        model.num_particles, model.num_members, y = 4000, 2000, y.clamp(max=1)
    scores = surprise(model, model.prepare_batch(y, lengths, inputs))
    totals = torch.stack([model(y, lengths.clamp(max=t), inputs) for t in range(1, 13)], dim=1)
    expected, scored = -totals.diff(prepend=torch.zeros(2, 1)), ~scores.isnan()
    assert scored.sum() >= 14
    assert not scored[0, 5]
    assert not scored[1, 7:].any()
    tolerance = 0.5 if model.is_stochastic else 1e-8
    torch.testing.assert_close(scores[scored], expected[scored], atol=tolerance, rtol=0)


def test_surprise_filters_each_step_at_most_twice(monkeypatch):
    model, sizes = weather(), []
    original = model.filter_batch
    monkeypatch.setattr(model, "filter_batch", lambda b: sizes.append(b.y.numel()) or original(b))
    surprise(model, model.prepare_batch(torch.zeros(901)))
    assert sum(sizes) <= 2 * 901
    assert len(sizes) <= 2 * 30


def test_steps_that_only_fix_a_diffuse_start_or_a_lag_have_no_surprise():
    table = table_of("y 1 2 4 3 5")
    for name, unscored in (("structural", 2), ("local_level", 1), ("var", 1), ("ar_hmm", 1)):
        scores = predict(configured(name), table, 0).frames["anomalies"]["surprise"]
        assert scores.isna().tolist() == [True] * unscored + [False] * (5 - unscored)


def test_an_impossible_step_is_infinitely_surprising_and_spoils_nothing_else():
    model = weather([[0.9, 0.1, 0.0], [0.2, 0.8, 0.0]])
    frames, notes = predict(model, table_of("y 0 1 2 0 1 1 0 0 1 0"))
    expected = predict(model, table_of("y 0 1 NA 0 1 1 0 0 1 0")).frames
    assert "rules out 1 of" in notes[0]
    assert frames["anomalies"].loc[2, ["surprise", "surprise_rank"]].tolist() == [np.inf, 1]
    assert frames["imputed"]["y"][2] == 2
    np.testing.assert_allclose(*(x["anomalies"]["surprise"].drop(2) for x in (frames, expected)))
    pd.testing.assert_frame_equal(frames["forecast"], expected["forecast"])


def test_a_random_walk_matches_dense_conditioning_and_continues_the_months():
    table = table_of("month,y 2024-10-01,1 2024-11-01, 2024-12-01,3", time="month")
    frames = predict(random_walk(), table, horizon=2, coverage=0.8).frames
    steps = np.arange(1.0, 6)
    prior, seen = np.minimum.outer(steps, steps), [0, 2]
    gain = prior[:, seen] @ np.linalg.inv(prior[np.ix_(seen, seen)] + np.eye(2))
    mean, variance = gain @ [1, 3], np.diag(prior - gain @ prior[seen])
    z = 1.2815515655446004
    np.testing.assert_allclose(frames["states"]["y_smoothed_low"], (mean - z * variance**0.5)[:3])
    np.testing.assert_allclose(frames["imputed"]["y"], [1, mean[1], 3])
    np.testing.assert_allclose(frames["forecast"]["y_high"], (mean + z * (variance + 1) ** 0.5)[3:])
    assert frames["forecast"]["month"].astype(str).tolist() == ["2025-01-01", "2025-02-01"]


def test_a_logged_column_is_also_forecast_in_its_own_units():
    frame = predict(random_walk(), table_of("y 10 20", columns="y:log"), 2).frames["forecast"]
    np.testing.assert_allclose(np.log(frame["y_low"]), frame["y:log_low"])


@pytest.mark.parametrize("function", ["diff", "growth"])
def test_changes_are_added_up_to_levels_with_their_dependence(function):
    model = random_walk()
    model.metadata["schema"] = table_of("y 100 101 103", columns=f"y:{function}").schema
    torchssm.save(model, "model.safetensors")
    command("predict", ".", "data.path=new.csv", "horizon=2", "num_samples=20000")
    frame = pd.read_csv("predictions/new/forecast.csv")
    levels = frame.loc[1, ["y_median", "y_high"]].to_numpy(float)
    median, high = levels - 103 if function == "diff" else 100 * np.log(levels / 103)
    # The last state has variance 5/8. Two more changes sum to 2 x + 2 w1 + w2 + v1 + v2.
    assert median == pytest.approx(frame[f"y:{function}"].sum(), abs=0.1)
    assert high - median == pytest.approx(1.96 * (4 * 5 / 8 + 7) ** 0.5, abs=0.25)


def test_categories_are_forecast_by_name_with_exact_probabilities():
    model, table = weather(), table_of("sky rain sun sun")
    row = predict(model, table, 1).frames["forecast"].iloc[0]
    expected = (model([[0], [1], [1], [1]]) - model([[0], [1], [1]])).exp().item()
    assert row["P(sky: sun)"] == pytest.approx(expected, abs=1e-6)
    assert (row["step"], row["sky"]) == (3, "sun" if expected > 0.5 else "rain")


def test_last_rows_give_the_future_inputs_and_their_absence_is_explained():
    roles = {"sequence": "id", "inputs": "push"}
    frames, notes = predict(random_walk(1), table_of("id,y,push a,2,0 a,,5 a,,1 b,1,0", **roles))
    assert frames["forecast"]["y"].tolist() == pytest.approx([6, 7])
    assert "1 of the 2 sequences have none" in notes[0]
    frames, notes = predict(random_walk(1), table_of("id,y,push a,2,0", **roles))
    assert list(frames) == ["states", "imputed", "anomalies"]
    assert notes[0].startswith("Skipped forecast. The model needs future values of push")


def test_inputs_that_follow_from_the_date_need_no_rows():
    text, roles = "day,y 2024-01-01,1 2024-01-02,2", {"time": "day", "inputs": "day:year_cos"}
    implied = predict(random_walk(1), table_of(text, **roles), 2).frames["forecast"]
    spelled = predict(random_walk(1), table_of(f"{text} 2024-01-03, 2024-01-04,", **roles), 2)
    pd.testing.assert_frame_equal(implied, spelled.frames["forecast"])


def test_a_file_too_short_to_forecast_from_says_so():
    frames, notes = predict(structural_model(1).double(), table_of("y 1"))
    assert "forecast" not in frames
    assert "Give more observations" in notes[-1]


def test_a_classifier_names_classes_without_a_labels_column():
    model = SequenceClassifier([HMM(emissions.Gaussian(1, 1)) for _ in range(2)]).double()
    model.models[0].emission.mean, model.models[1].emission.mean = 5.0, -5.0
    schema = table_of("id,y,kind a,1,high b,2,low", sequence="id", labels="kind").schema
    model.metadata["schema"] = schema
    frame = predict(model, table_of("id,y x,-4 y,6", schema=schema), 0).frames["classes"]
    assert frame[["id", "kind", "P(low)"]].to_numpy().tolist() == [
        ["x", "low", 1],
        ["y", "high", 0],
    ]


def test_the_users_headings_come_before_ours():
    frame = predict(weather(), table_of("state,y NY,0 CA,1", sequence="state"), 0).frames["states"]
    assert frame[["state", "state_"]].to_numpy().tolist() == [["NY", 0], ["CA", 1]]


def test_text_stays_text_and_numbers_stay_numbers():
    texts = ["=1+1", "+A1", "-A1", "@A1", " =A1", "\tx", "-3", "Köln 東京", 'a,"b"\r=1', None]
    write_csv(pd.DataFrame({"=head": texts, "x": -1.5}), Path("out.csv"), ",", ".")
    assert Path("out.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    with open("out.csv", encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["'=head", "x"]
    assert [row[0] for row in rows] == [*(f"'{x}" for x in texts[:6]), *texts[6:9], ""]
    assert {row[1] for row in rows} == {"-1.5"}


@pytest.fixture
def run():
    model = random_walk()
    model.metadata["schema"] = table_of("day,y 2024-01-01,1 2024-01-02,2", time="day").schema
    Path("run").mkdir()
    torchssm.save(model, "run/model.safetensors")


def test_a_failing_command_keeps_earlier_predictions(run):
    again = "predict", "run", "data.path=new.csv", "output_dir=out", "overwrite=true"
    command(*again)
    Path("out/states.csv").write_text("earlier")
    with pytest.raises(SystemExit, match="TORCHSSM_MAX_GIGABYTES"):
        command(*again, f"horizon={10**15}")
    Path("out/classes.csv").mkdir()
    with pytest.raises(SystemExit, match="is a folder"):
        command(*again, "horizon=0")
    assert Path("out/states.csv").read_text() == "earlier"
    assert Path("out/forecast.csv").exists()


def test_earlier_predictions_are_replaced_only_on_request(run):
    for _ in range(2):
        command("predict", "run", "data.path=new.csv")
    assert sorted(path.name for path in Path("run/predictions").iterdir()) == ["new", "new_2"]
    again = "predict", "run", "data.path=new.csv", "output_dir=run/predictions/new", "horizon=0"
    with pytest.raises(SystemExit, match="overwrite=true"):
        command(*again)
    command(*again, "overwrite=true")
    written = sorted(path.stem for path in Path("run/predictions/new").iterdir())
    assert written == ["anomalies", "imputed", "states"]
    with pytest.raises(SystemExit, match="is the file to read"):
        command(*again, "overwrite=true", "data.path=run/predictions/new/imputed.csv")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("data.path=new.csv", "one run's folder"),
        ("run", "data.path needs a value"),
        ("absent data.path=new.csv", "no absent.model.safetensors"),
        ("run data.path=absent.csv", "absent.csv"),
        ("run data.path=new.csv horizn=3", "Did you mean 'horizon'"),
        ("run data.path=new.csv horizon=soon", "horizon must be"),
        ("run data.path=new.csv coverage=95", "between 0 and 1"),
        ("run data.path=new.csv decimal=, separator=,", "separator=;"),
        ("run data.path=new.csv overwrite=maybe", "true or false"),
        ("run data.path=new.csv output_dir=new.csv", "is a file"),
    ],
)
def test_a_mistake_gives_a_short_message_and_leaves_nothing(run, line, message):
    with pytest.raises(SystemExit, match=f"^error: .*{message}"):
        command("predict", *line.split())
    assert not Path("run/predictions").exists()


@pytest.mark.parametrize(
    ("text", "separator", "decimal"),
    [("a,y 1,1", ",", "."), ("a;y 1;1", ";", ","), ("a;y 1;1.5", ";", "."), ("y 1 2", ",", ".")],
)
def test_results_are_written_in_the_style_of_the_new_file(text, separator, decimal):
    table_of(text)
    torchssm.save(random_walk(), "model.safetensors")
    command("predict", ".", "new.csv", "data.columns=y")
    frame = pd.read_csv("predictions/new/forecast.csv", sep=separator, decimal=decimal)
    assert frame["y_high"].dtype == float


def test_from_an_export_to_a_forecast_in_the_same_style():
    days = pd.date_range("2024-03-13", periods=40).strftime("%d.%m.%Y")
    rows = [f"{day};{i % 3 - 20 * (i // 10 % 2)},5" for i, day in enumerate(days)]
    Path("old.csv").write_text("\n".join(["Tag;Größe", *rows[:30]]), encoding="cp1252")
    Path("new (1).csv").write_text("\n".join(["Tag;Größe", *rows[:19:-1]]), encoding="utf-16")
    training = "data=table data.path=old.csv data.time=Tag method=em method.restarts=1 report=null"
    command("train", *training.split(), "forecast.horizon=2", "output_dir=run")
    command("predict", "run", "data.path=new (1).csv", "output_dir=out")
    states, future = (
        pd.read_csv(f"out/{name}.csv", sep=";", decimal=",") for name in ("states", "forecast")
    )
    assert (states["state"] == states["state"][0]).tolist() == [True] * 10 + [False] * 10
    assert future["Tag"].tolist() == ["2024-04-22", "2024-04-23"]
    assert future["Größe_median"][0] == pytest.approx(-18.5, abs=1)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *((text, text) for text in ("No", "-", "010", "#N/A", "2024-01-31", "%d.%m.%Y")),
        ("[on, 'a, b' ,-,-999,Größe (cm)]", ["on", "a, b", "-", -999, "Größe (cm)"]),
        ("[]", []),
        ("1e-3", 0.001),
        ("True", True),
        ("null", None),
    ],
)
def test_names_are_read_as_typed(text, value):
    _, settings = _parse(["run", "data.path=new.csv", f"data.missing={text}"])
    assert settings["data"]["missing"] == value
