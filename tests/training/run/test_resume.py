import csv
import math
import os
import shutil
import sys
from pathlib import Path

import pytest
import torch
from omegaconf import OmegaConf

import torchssm
from torchssm.learning._fit import journal as _journal
from torchssm.training import SequenceTask, compose_config, load_checkpoint, run
from torchssm.training._cli import main
from torchssm.training._methods import checkpoints as _checkpoints

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")

QUIET = ("data=geyser", "report=null", "output_dir=out")
EM = ("method=em", "method.restarts=1", "method.max_iter=2")
GRADIENT = ("method.restarts=1", "data.steps_per_epoch=2", "baseline=null")
# Random windows, and steps so large that the rate halves and training stops early.
RESTLESS = (
    *("method.restarts=1", "data.steps_per_epoch=2", "data.window=20", "method.learning_rate=0.5"),
    *("method.decay_patience=1", "method.patience=3", "method.tol=0.02"),
    *("baseline.restarts=2", "baseline.max_iter=2"),
)
OUTCOMES = []


def keep(outcome, dpi):
    OUTCOMES.append(outcome)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def snapshots(monkeypatch):
    """Copies of the folder after each checkpoint is written: all that a kill can leave."""
    copies, write = [], _checkpoints.write_atomically

    def write_and_copy(path, data):
        write(path, data)
        if Path(path).parent.name == "out":
            copies.append(shutil.copytree("out", f"killed_{len(copies)}_{Path(path).stem}"))

    monkeypatch.setattr(_checkpoints, "write_atomically", write_and_copy)
    monkeypatch.setattr(_journal, "SECONDS_BETWEEN_SAVES", 0)
    return copies


def train(*overrides):
    return run(compose_config(*QUIET, *overrides))


def result(*overrides):
    metrics = run(compose_config("data=geyser", f"report._target_={__name__}.keep", *overrides))
    outcome = OUTCOMES.pop()
    return metrics, outcome.curves, (outcome.folder / "parameters.json").read_text()


def files(folder="out"):
    return {str(path): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.slow
def test_a_gradient_run_and_its_baseline_resume_to_the_same_result(snapshots):
    unbroken = result(*RESTLESS, "output_dir=out")
    last = torch.load("out/last.ckpt", weights_only=True)
    assert last["optimizer_states"][0]["param_groups"][0]["lr"] < 0.5
    assert 3 < len(unbroken[1]["gradient"]["val/nll"]) < 20
    assert any(name.endswith("baseline_last") for name in snapshots)
    for folder in (*snapshots[:-3], snapshots[-1]):
        assert result(*RESTLESS, f"output_dir={folder}", "resume=true") == unbroken, folder


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        ("method=em", "method.restarts=7", "method.tol=1", "method.max_iter=4"),  # 2 are shaken
        ("method=lbfgs", "method.restarts=2", "method.max_iter=8", "trainer.precision=32-true"),
    ],
    ids=["em", "lbfgs"],
)
def test_em_and_lbfgs_resume_in_the_middle_of_a_start(snapshots, monkeypatch, options):
    options = (*options, "baseline=null", "data.val_fraction=0", "data.test_fraction=0")
    unbroken = result(*options, "output_dir=out")
    assert len(snapshots) > 15
    records, record = [], _journal.Journal.record
    monkeypatch.setattr(_journal.Journal, "record", lambda *a, **k: records.append(record(*a, **k)))
    work = []
    for folder in snapshots[1::7]:
        records.clear()
        assert result(*options, f"output_dir={folder}", "resume=true") == unbroken, folder
        work.append(len(records))
    assert work == sorted(set(work), reverse=True)  # nothing is done twice


@pytest.mark.slow
def test_a_finished_run_can_be_given_more_epochs():
    options = (*GRADIENT, "data.val_fraction=0", "data.window=20")
    unbroken = train(*options, "trainer.max_epochs=4", "output_dir=unbroken")
    assert train(*options, "trainer.max_epochs=2", "resume=true") != unbroken  # from nothing
    assert train(*options, "trainer.max_epochs=4", "resume=true") == unbroken


def test_a_write_that_is_cut_short_leaves_the_earlier_checkpoint(monkeypatch):
    _checkpoints.write_checkpoint({"state_dict": {"a": 1}}, "last.ckpt")

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        _checkpoints.write_checkpoint({"state_dict": {"a": 2}}, "last.ckpt")
    saved = torch.load("last.ckpt", weights_only=True)
    assert saved == {"state_dict": {"a": 1}, "format_version": 1}


def test_a_newer_or_truncated_checkpoint_is_refused():
    torch.save({"state_dict": {"a": torch.zeros(2000)}, "format_version": 2}, "new.ckpt")
    with pytest.raises(ValueError, match=r"format 2.*Upgrade"):
        load_checkpoint("new.ckpt")
    for size in (0, 10, 5000):
        Path("cut.ckpt").write_bytes(Path("new.ckpt").read_bytes()[:size])
        with pytest.raises(ValueError, match="damaged"):
            load_checkpoint("cut.ckpt")


def test_an_earlier_run_is_left_as_it_is_unless_a_switch_says_otherwise():
    train(*EM)
    before = files()
    for more, message in [
        ([], r"resume=true.*overwrite=true"),
        (["resume=true", "seed=1"], "seed=0, and this has 1"),
        (["resume=true", "overwrite=true"], "Choose one"),
        (["resume=out/last.ckpt"], "true or false"),
        (["resume=true", "output_dir=null"], "output_dir"),
    ]:
        with pytest.raises((FileExistsError, ValueError), match=message):
            train(*EM, *more)
    assert files() == before


def test_a_run_does_not_resume_on_other_data():
    options = (*EM, "data=table", "data.path=data.csv", "report=null", "output_dir=out")
    for name in ("data.csv", "other.csv"):
        Path(name).write_text("\n".join(["y", *map(str, torch.rand(40).tolist())]))
    run(compose_config(*options))
    shutil.copy("other.csv", "data.csv")
    with pytest.raises(ValueError, match="other data"):
        run(compose_config(*options, "resume=true"))


def test_overwriting_deletes_all_of_a_run_and_nothing_else():
    train(*RESTLESS, "trainer.max_epochs=1")
    mine = ["out/notes.txt", "out/mine.ckpt", "out/logs/version_1/notes.txt"]
    for name in mine:
        Path(name).write_text("mine")
    train(*EM, "logger=none", "overwrite=true")
    written = "config.yaml metrics.json parameters.json model.safetensors best.ckpt last.ckpt"
    assert set(files()) == {str(Path(p)) for p in mine + [f"out/{n}" for n in written.split()]}


@pytest.mark.parametrize("name", ["config.yaml", "model.safetensors"])
def test_a_user_s_own_file_is_never_replaced(name):
    Path("out").mkdir()
    Path("out", name).write_text("model: mine")
    with pytest.raises(FileExistsError, match=name):
        train(*EM, "overwrite=true")
    assert list(files().values()) == [b"model: mine"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda loss: loss + math.inf, "The loss is inf"),
        (lambda loss: loss + (0 * loss).sqrt(), r"The gradient of \S+ is not finite"),
    ],
    ids=["loss", "gradient"],
)
def test_a_step_that_is_not_finite_stops_the_run_and_keeps_the_last_good_epoch(
    monkeypatch, spoil, message
):
    options = (*GRADIENT, "trainer.max_epochs=3", "data.val_fraction=0")
    step = SequenceTask.training_step

    def spoilt(task, batch):
        return spoil(step(task, batch)) if task.global_step == 5 else step(task, batch)

    with monkeypatch.context() as patch:
        patch.setattr(SequenceTask, "training_step", spoilt)
        with pytest.raises(ValueError, match=rf"after 5 .*{message}.*kept in out.best\.ckpt"):
            train(*options)
    assert torch.load("out/last.ckpt", weights_only=True)["global_step"] == 4
    assert not Path("out/metrics.json").exists()
    assert train(*options, "resume=true") == train(*options, "output_dir=unbroken")


@pytest.mark.slow
@pytest.mark.parametrize("given", [[], ["output_dir=out"]])
def test_a_sweep_gives_each_run_a_folder_of_its_own(monkeypatch, given):
    sweep = ["--multirun", "data=geyser", "report=null", "model.num_states=2,3", *EM, *given]
    monkeypatch.setattr(sys, "argv", ["torchssm", "train", *sweep])
    main()
    (root,) = Path().glob("*" if given else "outputs/*")
    assert sorted(path.name for path in root.iterdir()) == [".hydra", "0", "1"]
    models = [torchssm.load(root / number / "model.safetensors") for number in "01"]
    assert [len(model.transitions.matrix) for model in models] == [2, 3]


@pytest.mark.slow
def test_both_loggers_hold_the_learning_curve():
    reading = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    curve = result(*EM, "output_dir=csv")[1]["em"]["objective"]
    with Path("csv/logs/version_0/metrics.csv").open() as file:
        assert [float(row["objective"]) for row in csv.DictReader(file)] == curve
    options = (*GRADIENT, "trainer.max_epochs=2", "logger=tensorboard", "output_dir=board")
    curve = result(*options)[1]["gradient"]["val/nll"]
    events = reading.EventAccumulator("board/logs/version_0").Reload()
    assert [event.value for event in events.Scalars("val/nll")] == pytest.approx(curve)


def fail(*_, **__):
    raise ValueError("It failed.")


def failing(monkeypatch, where, *options):
    config = compose_config(*QUIET, *options)
    with monkeypatch.context() as patch:
        if where == "report":
            config.report = {"_target_": f"{__name__}.fail"}
        else:
            patch.setattr(f"torchssm.training._run.run.{where}", fail)
        with pytest.raises(ValueError, match="It failed"):
            run(config)


@pytest.mark.slow
@pytest.mark.parametrize("switch", ["resume=true", "overwrite=true"])
@pytest.mark.parametrize("where", ["_fit", "_evaluate", "_baseline_metrics", "report"])
def test_a_failing_command_changes_no_result_and_can_be_resumed(monkeypatch, switch, where):
    train(*GRADIENT, "trainer.max_epochs=1")
    Path("out/report.html").write_text("the first report")
    before, longer = files(), (*GRADIENT, "trainer.max_epochs=2")
    failing(monkeypatch, where, *longer, switch)
    assert {k: v for k, v in files().items() if "unfinished_" not in k} == before
    assert (files() == before) == (where == "_fit")  # progress is kept, and nothing else
    assert train(*longer, "resume=true") == train(*longer, "output_dir=unbroken")
    assert sorted(os.listdir("out")) == sorted(os.listdir("unbroken"))


def test_an_interrupted_overwrite_resumes_under_its_own_config(monkeypatch):
    train(*EM)
    failing(monkeypatch, "_evaluate", *EM, "model.num_states=3", "overwrite=true")
    train(*EM, "resume=true")
    assert load_checkpoint("out/best.ckpt").num_states == 2
    train(*EM, "model.num_states=3", "resume=true")
    assert torchssm.load("out/model.safetensors").num_states == 3
    assert sorted(os.listdir("out/logs")) == ["version_0", "version_1"]  # its own two
    assert not list(Path("out").glob("unfinished*"))


@pytest.mark.parametrize("damage", ["cut", "flip"])
def test_a_damaged_checkpoint_costs_no_result(damage):
    train(*EM)
    content = Path("out/last.ckpt").read_bytes()
    value = load_checkpoint("out/last.ckpt").constrained("emission.mean").raw.detach().numpy()
    flipped = content.replace(value.tobytes(), (value + 1).tobytes())
    Path("out/last.ckpt").write_bytes(content[:500] if damage == "cut" else flipped)
    before = files()
    with pytest.raises(ValueError, match=r"out.last\.ckpt is damaged"):
        train(*EM, "resume=true")
    assert files() == before


def test_a_run_does_not_resume_on_reordered_or_changed_rows():
    rows = [str(t * 7 % 11) for t in range(40)]
    options = (*EM, "data=table", "data.path=data.csv", "report=null", "output_dir=out")

    def resume(rows):
        Path("data.csv").write_text("\n".join(["y", *rows]))
        return run(compose_config(*options, "resume=true"))

    first = resume(rows)
    for other in ([rows[1], rows[0], *rows[2:]], [*rows[:-1], "0.5"]):  # measured alike
        with pytest.raises(ValueError, match=r"other data.*order of the rows"):
            resume(other)
    assert resume([f"{row}.0" for row in rows]) == first


def test_a_stored_run_is_only_compared_and_never_written_through():
    train(*EM)
    Path("mine.txt").write_text("mine")
    for name in ("metrics.json", "best.ckpt"):
        Path("out", name).unlink()
    Path("out/best.ckpt").symlink_to(Path("mine.txt").resolve())
    text, marker = Path("out/config.yaml").read_text(), "{_target_: os.mkdir, _args_: [marker]}"
    text = text.replace("report: null", f"report: {marker}")
    Path("out/config.yaml").write_text(text.replace("seed: 0", "seed: ${oc.decode:0}"))
    with pytest.raises(ValueError, match=r"had seed=\$\{oc.decode"):
        train(*EM, "resume=true")
    Path("out/config.yaml").write_text(text)
    train(*EM, "resume=true")
    assert Path("mine.txt").read_text() == "mine"
    assert not Path("marker").exists()


@pytest.mark.parametrize("method", [EM, (*GRADIENT, "trainer.max_epochs=1")], ids=["em", "adam"])
def test_lightning_s_slurm_checkpoints_are_ignored(monkeypatch, method):
    right = train(*method, "output_dir=plain")
    stale = torch.load("plain/best.ckpt", weights_only=True)
    stale["state_dict"]["model.emission._mean.raw"] += 5
    Path("out").mkdir()
    for place in ("out/hpc_ckpt_1.ckpt", "hpc_ckpt_1.ckpt"):
        torch.save(stale, place)
    monkeypatch.setenv("SLURM_NTASKS", "1")
    assert train(*method) == right
    assert set(os.listdir("out")) == {*os.listdir("plain"), "hpc_ckpt_1.ckpt"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["${a}", r"b\${seed}"])
def test_a_name_like_an_interpolation_survives_storage(name):
    Path("a.csv").write_text("\n".join([f"{name},z", *(f"{t % 7},0" for t in range(40))]))
    config = compose_config(*EM, "data=table", "data.path=a.csv", "report=null", "output_dir=out")
    config.data.columns = [name.replace("\\", "\\\\").replace("$", r"\$")]
    first = run(config)
    assert torchssm.load("out/model.safetensors").metadata["schema"]["columns"] == [name]
    assert load_checkpoint("out/best.ckpt").obs_dim == 1
    inner = OmegaConf.create(torch.load("out/last.ckpt", weights_only=True)["config"])
    for again in (config, OmegaConf.load("out/config.yaml"), inner):
        assert again.data.columns[0] == name
        assert run(OmegaConf.merge(again, {"resume": True})) == first
