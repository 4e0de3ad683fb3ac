import json
import os

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

import omni_fm
from builders import SMALL_TRAIN, noise, write_edf
from omni_fm import InputError

pytestmark = pytest.mark.usefixtures("no_run_pages")


@pytest.fixture(scope="module")
def published(data):
    with np.load(data / "epint-weights" / "tiny.npz") as file:
        arrays = dict(file)
    weights = {k.removeprefix("weights/"): torch.tensor(arrays[k]) for k in arrays if "/" in k}
    return weights, arrays


def headless(weights):
    kept = {key: value for key, value in weights.items() if not key.startswith("head.")}
    return kept | {"embed.mask_encoding": torch.zeros(64)}


@pytest.fixture
def imported(tmp_path):
    def run(content, *overrides):
        torch.save(content, tmp_path / "weights.bin")
        omni_fm.import_model("epint", tmp_path / "weights.bin", tmp_path / "M", overrides=overrides)
        return tmp_path / "M"

    return run


def test_it_gives_the_released_models_embeddings_and_logits(published, tmp_path, cli):
    weights, expected = published
    torch.save(weights, tmp_path / "finetuned.bin")
    status, output, _ = cli("import", "epint", tmp_path / "finetuned.bin", "--out", tmp_path / "M")
    assert status == 0
    assert "all six corpora" in output
    model = omni_fm.load_model(tmp_path / "M")
    for sfreq in (256, 1024):
        np.testing.assert_allclose(
            model.embed(expected["input"], sfreq), expected["embedding"], atol=1e-4
        )
    logits = model.network(torch.tensor(expected["input"])[:, None], torch.full([3], 256.0))
    np.testing.assert_allclose(logits.detach(), expected["logits"], atol=1e-4)
    assert "ds004100" in cli("inspect", tmp_path / "M")[1]


@pytest.mark.parametrize("form", ["plain", "wrapped", "safetensors", "old"])
def test_it_reads_a_checkpoint_without_a_head_as_trainers_save_it(published, tmp_path, form):
    weights, path = headless(published[0]), tmp_path / "representations.bin"
    if form == "wrapped":
        weights["final_proj_list.0.weight"] = torch.zeros(256, 64)
        torch.save({"epoch": 3, "state_dict": {f"module.{k}": v for k, v in weights.items()}}, path)
    elif form == "safetensors":
        save_file(weights, path)
    else:
        torch.save(weights, path, _use_new_zipfile_serialization=form == "plain")
    assert omni_fm.import_model("epint", path, tmp_path / "M")["classes"] == []
    embeddings = omni_fm.load_model(tmp_path / "M").embed(published[1]["input"], 256)
    np.testing.assert_allclose(embeddings, published[1]["embedding"], atol=1e-4)


def test_the_number_of_heads_can_be_given(published, imported):
    embeddings = omni_fm.load_model(imported(published[0], "heads=4")).embed(
        published[1]["input"], 256
    )
    assert abs(embeddings - published[1]["embedding"]).max() > 0.01


def test_no_code_in_a_checkpoint_is_run(imported, tmp_path):
    class Maker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    with pytest.raises(InputError, match="could run code"):
        imported({"norm.weight": Maker()})
    assert sorted(path.name for path in tmp_path.iterdir()) == ["weights.bin"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"head.bias": None}, "missing: head.bias"),
        ({"embed.proj.weight": None}, "missing: embed.proj.weight"),
        ({"decoder.weight": torch.zeros(2)}, "unexpected: decoder.weight"),
        ({"transformer_encoder.1.attention.w_k.weight": torch.zeros(64, 3)}, "another shape"),
        ({"transformer_encoder.1.norm2.bias": torch.zeros(64)}, "another shape"),
        ({"norm.bias": torch.tensor([torch.nan])}, "NaN in norm.bias"),
        ({"embed.proj.weight": torch.zeros(1).expand(10**5, 10**5)}, "far more values"),
        ({"step": 5}, "does not map names to tensors"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused(published, imported, tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        imported(
            {key: value for key, value in (published[0] | change).items() if value is not None}
        )
    assert not (tmp_path / "M").exists()


@pytest.mark.parametrize("content", [b"", b"<html>Not found</html>", b"PK\x03\x04" + bytes(90)])
def test_a_file_that_is_no_checkpoint_gets_one_message(tmp_path, cli, content):
    (tmp_path / "w.bin").write_bytes(content)
    status, _, errors = cli("import", "epint", tmp_path / "w.bin", "--out", tmp_path / "M")
    assert (status, errors.count("\n")) == (2, 1)


def test_another_model_is_not_overwritten(published, imported):
    imported(published[0])
    assert omni_fm.load_model(imported(published[0], "classes=a,b")).classes == ["a", "b"]
    with pytest.raises(InputError, match="holds another model"):
        imported(headless(published[0]))
    with pytest.raises(InputError, match="a head of 2 classes"):
        imported(published[0], "classes=a,b,c")


def corpus(root, dataset, person=None):
    """Six subjects, of whom the odd ones are of class b."""
    lines = ["subject,kind,person"]
    for n in range(6):
        write_edf(root / "raw" / f"{n}" / "night.edf", noise(36, seed=n))
        lines.append(f"{n},{'ab'[n % 2]},{f'{person}/{n}' if person else ''}")
    (root / "people.csv").write_text("\n".join(lines))
    settings = {"source.subject": "folder", "tables.subjects": root / "people.csv", "notch": "off"}
    omni_fm.shard(root / "raw", root / "S", overrides=settings | {"dataset": dataset}, workers=1)
    return root / "S"


TASK = {"task": {"name": "column", "column": "kind"}}


@pytest.mark.parametrize(
    ("dataset", "person", "seen"),
    [
        ("Siena", None, True),
        ("ds004100-1.1.3", None, True),
        ("mine", "temple", True),
        ("Omni_iEEG", None, True),
        ("aubergine", None, False),
    ],
)
def test_the_guard_knows_the_corpora_that_the_weights_saw(
    published, imported, tmp_path, dataset, person, seen
):
    model, shards = imported(headless(published[0])), corpus(tmp_path, dataset, person)
    overrides = TASK | SMALL_TRAIN | {"adapter": "last-layer", "baselines": [], "data.test": 0.34}
    if seen:
        with pytest.raises(InputError, match="seen in pretraining"):
            omni_fm.finetune("custom", shards, tmp_path / "F", model=model, overrides=overrides)
        return
    results = omni_fm.finetune("custom", shards, tmp_path / "F", model=model, overrides=overrides)
    assert not results["leakage"]
    assert any("known by corpus alone" in note for note in results["notes"])
    config = json.loads((tmp_path / "F" / "model" / "config.json").read_text())
    assert "tusz" in config["seen"]["corpora"]["pretraining"]


def test_an_imported_head_is_scored_on_the_subjects_that_it_held_out(published, imported, tmp_path):
    model = imported(published[0], "classes=a,b", "finetuned_on=mayo", "held_out=1,4")
    shards = corpus(tmp_path, "mayo")
    with pytest.raises(InputError, match="does not know its task"):
        omni_fm.evaluate(model, shards, tmp_path / "E")
    with pytest.raises(InputError, match="mayo/0, mayo/2, mayo/3, mayo/5, seen in fine-tuning"):
        omni_fm.evaluate(model, shards, tmp_path / "E", overrides=TASK)
    results = omni_fm.evaluate(
        model, shards, tmp_path / "E", overrides=TASK | {"data.split": "unseen"}
    )
    assert results["split"]["parts"]["test"]["subjects"] == ["mayo/1", "mayo/4"]
    assert omni_fm.predict(model, tmp_path / "raw" / "1" / "night.edf", tmp_path / "P")["channels"]


@pytest.mark.parametrize(
    ("spelling", "folder"),
    [*((name, "chb-mit-1.0.0") for name in ("chbmit", "CHB-MIT", "chb_mit")), ("HUH", "helsinki")],
)
def test_a_corpus_is_known_however_it_is_spelt(published, imported, tmp_path, spelling, folder):
    model = imported(published[0], "classes=a,b", f"finetuned_on={spelling}")
    with pytest.raises(InputError, match="seen in fine-tuning"):
        omni_fm.evaluate(model, corpus(tmp_path, folder), tmp_path / "E", overrides=TASK)
    with pytest.raises(InputError, match="Did you mean helsinki"):
        imported(published[0], "finetuned_on=helsinky")


def test_two_modalities_at_a_rate_that_the_model_knows_keep_it(published, imported, data, tmp_path):
    omni_fm.shard(data / "bonn", tmp_path / "S", spec="bonn", overrides={"stride": 12})
    overrides = SMALL_TRAIN | {"adapter": "last-layer", "baselines": []}
    model = imported(headless(published[0]))
    omni_fm.finetune(
        "bonn-5class", tmp_path / "S", tmp_path / "F", model=model, overrides=overrides
    )
    config = json.loads((tmp_path / "F" / "model" / "config.json").read_text())
    assert [settings["sfreq"] for settings in config["preprocessing"]] == [256, 256]
