"""Bad files get clear errors, and a failed save loses nothing."""

import json
import os
import sys

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import torchssm
from torchssm import HMM, emissions
from torchssm.storage import _classes, _file


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "new folder" / "model.safetensors"
    torchssm.save(HMM(emissions.Gaussian(2, 1)), path)
    return path


def rewrite(path, change):
    with safe_open(path, "pt") as file:
        description = json.loads(file.metadata()["torchssm"])
    tensors = {name: tensor.clone() for name, tensor in load_file(path).items()}
    change(description, tensors)
    save_file(tensors, path, {"torchssm": json.dumps(description)})


def test_truncated_anywhere(path):
    content = path.read_bytes()
    for size in (0, 3, 8, 9, len(content) // 2, len(content) - 1):
        path.write_bytes(content[:size])
        with pytest.raises(ValueError, match="truncated"):
            torchssm.load(path)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: torch.save({"a": torch.ones(1)}, path), "torch.save archive"),
        (lambda path: path.write_text("date,value\n2020-01-01,1\n"), "not a torchssm model"),
        (lambda path: save_file({"a": torch.ones(1)}, path), "tensors but no model"),
        (lambda path: save_file({"a": torch.ones(1)}, path, {"torchssm": "[1"}), "is unreadable"),
    ],
)
def test_foreign_files(path, write, message):
    write(path)
    with pytest.raises(ValueError, match=message):
        torchssm.load(path)


def emission(description):
    return description["modules"]["model.emission"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d, t: d.update(format_version=99), "version 99, which is newer.*Upgrade"),
        (lambda d, t: emission(d).update({"class": "emissions.Novel"}), "Novel.*Upgrade"),
        (lambda d, t: emission(d)["arguments"].update(novel=1), "newer.*takes no novel"),
        (lambda d, t: emission(d)["options"].update(forward=1), "no option 'forward'"),
        (lambda d, t: emission(d)["options"].update(_modules=1), "no option '_modules'"),
        (lambda d, t: emission(d)["arguments"].update(dim={"$module": "model"}), "damaged"),
        (lambda d, t: t.pop("model.emission.mean.raw"), "damaged.*mean.raw"),
        (lambda d, t: t.update({"model.emission.mean.unit": torch.ones(7)}), "shape of"),
        (lambda d, t: t.update({"model.emission.mean.raw": torch.ones(7)}), "shape of"),
        (lambda d, t: d.pop("modules"), "damaged"),
        (lambda d, t: emission(d)["options"].update(novel=1), "newer.*no option 'novel'"),
        (lambda d, t: emission(d)["options"].update(mean=1), "no option 'mean'"),
        (lambda d, t: emission(d).update(novel=1), "newer.*no field 'novel'"),
        (lambda d, t: t["model.emission.mean.raw"][1].fill_(torch.nan), "mean.raw holds NaN"),
        (lambda d, t: t["model.emission.mean.unit"].fill_(torch.nan), "mean.unit holds NaN"),
        (lambda d, t: emission(d)["parts"].pop("mean"), "damaged.*emission lacks mean"),
        (lambda d, t: emission(d)["options"].update(num_states=3), "num_states is both 2 and 3"),
    ],
)
def test_descriptions_that_this_release_cannot_follow(path, change, message):
    rewrite(path, change)
    with pytest.raises(ValueError, match=message):
        torchssm.load(path)


@pytest.mark.parametrize(
    "change",
    [
        lambda d, t: emission(d).update({"class": "my_layers.Layer"}),
        lambda d, t: emission(d)["options"].update(rank={"$distribution": ["my_layers.Layer", {}]}),
    ],
)
def test_a_name_outside_the_library_is_never_imported(path, monkeypatch, change):
    (path.parent / "my_layers.py").write_text("class Layer: pass\n")
    monkeypatch.syspath_prepend(path.parent)
    rewrite(path, change)
    with pytest.raises(ValueError, match=r"my_layers\.Layer"):
        torchssm.load(path)
    assert "my_layers" not in sys.modules


def test_older_files_pass_through_each_migration(path, monkeypatch):
    def step(version):
        return lambda d, t: d["modules"]["model"]["options"]["metadata"].update({version: True})

    monkeypatch.setattr(_file, "FORMAT_VERSION", _file.FORMAT_VERSION + 2)
    versions = [_file.FORMAT_VERSION - 2, _file.FORMAT_VERSION - 1]
    monkeypatch.setattr(_file, "MIGRATIONS", {n: step(str(n)) for n in versions})
    assert list(torchssm.load(path).metadata) == [str(n) for n in versions]


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    before, model = path.read_bytes(), HMM(emissions.Poisson(3, 1))
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        torchssm.save(model, path)
    diverged = HMM(emissions.Poisson(3, 1))
    diverged.constrained("emission.rate").raw.data[1] = torch.nan
    with pytest.raises(ValueError, match=r"Nothing was saved.*emission\.rate\.raw holds NaN"):
        torchssm.save(diverged, path)
    model.metadata["columns"] = {"a", "b"}
    with pytest.raises(TypeError, match=r"model\.metadata cannot be saved, as it holds a set"):
        torchssm.save(model, path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_attributes_that_the_user_added_are_no_unknown_options(path):
    model = torchssm.load(path)
    model.emission.note = "rainfall"
    for instance in (None, HMM(emissions.Gaussian(2, 1)), None):
        torchssm.save(model, path)
        model = torchssm.load(path, instance)
        assert model.emission.note == "rainfall"


def test_a_loaded_model_outlives_its_file(path):
    model = torchssm.load(path)
    mean = model.emission.mean.clone()
    path.write_bytes(b"")
    assert torch.equal(model.emission.mean, mean)


def test_wrong_arguments(path):
    model = torchssm.load(str(path))
    with pytest.raises(TypeError, match="model and then the path"):
        torchssm.save(path, model)
    with pytest.raises(TypeError, match="to load into"):
        torchssm.load(path, HMM)
    with pytest.raises(IsADirectoryError, match=r"model\.safetensors"):
        torchssm.load(path.parent)
    with pytest.raises(FileNotFoundError):
        torchssm.load(path.with_name("absent"))


def test_class_names_are_public():
    classes = _classes.registry()
    assert classes["models.AR"] is not classes["models.structural.AR"]
    assert not [name for name in classes if "_" in name]


def test_every_flipped_bit_is_noticed_or_harmless(path):
    content, y = path.read_bytes(), torch.randn(5, 1)
    right, refused = torchssm.load(path)(y), 0
    places = [*range(0, len(content), 7), *range(len(content) - 60, len(content))]
    for place in places:
        path.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
        try:
            assert torchssm.load(path)(y) == right  # as when only the checksum's name is hit
        except ValueError:
            refused += 1
    assert refused >= len(places) - 3


def test_the_checksum_is_optional_and_the_same_each_time(path):
    model, content = torchssm.load(path), path.read_bytes()
    for _ in range(8):
        torchssm.save(model, path)
        assert path.read_bytes() == content
    path.write_bytes(content.replace(b"1e-06", b"1e-07"))
    with pytest.raises(ValueError, match="checksum"):
        torchssm.load(path)
    rewrite(path, lambda *_: None)  # it keeps the description alone, as torchssm 0.1 wrote it
    assert torchssm.load(path).emission.variance_floor == 1e-7


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
@pytest.mark.parametrize("size", [{"dim": 5000}, {"dim": 10**12}, {"num_states": 10**5}])
def test_sizes_that_the_tensors_do_not_bear_out(path, covariance, size):
    torchssm.save(HMM(emissions.Gaussian(2, 1, covariance)), path)
    rewrite(path, lambda d, t: [emission(d)[key].update(size) for key in ("arguments", "options")])
    with pytest.raises(ValueError, match=r"damaged.*ask for shape"):
        torchssm.load(path)


def test_a_large_part_that_was_replaced_by_a_small_one(path):
    model = HMM(emissions.Gaussian(2, 800))
    model.emission.cov = emissions.Gaussian(2, 800, "diagonal").constrained("cov")
    torchssm.save(model, path)
    assert torchssm.load(path).constrained("emission.cov").is_diagonal


@pytest.mark.parametrize(("dim", "rank"), [(9, 7), (3000, 400)])
def test_a_size_that_left_with_a_replaced_part(path, dim, rank):
    model = HMM(emissions.Gaussian(2, dim, "low_rank", rank=rank))
    model.emission.cov = emissions.Gaussian(2, dim, "low_rank", rank=5).constrained("cov")
    torchssm.save(model, path)
    rewrite(path, lambda *_: None)  # with no checksum, as torchssm 0.1 wrote it
    assert all(rank not in tensor.shape for tensor in load_file(path).values())
    y = torch.randn(4, dim)
    assert torch.equal(torchssm.load(path)(y), model(y))
