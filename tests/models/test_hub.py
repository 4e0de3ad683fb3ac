"""The real client of the Hub, against a local server."""

import shutil

import numpy as np
import pytest
import yaml

import omni_fm
from builders import SMALL_MODEL, SMALL_TRAIN, files, noise, write_edf
from forked_python import run_forked
from local_hub import local_hub
from omni_fm import InputError
from omni_fm.extension.options import Choice
from omni_fm.models import hub as client
from omni_fm.models.config import ModelConfig
from omni_fm.models.folder import save_model
from omni_fm.models.network import build_encoder, load_outside_weights


@pytest.fixture
def hub(tmp_path):
    with local_hub(tmp_path / "home") as server:

        def run(*arguments, **variables):
            environment = server.environment | variables
            return run_forked("-m", "omni_fm", *arguments, environment=environment, folder=tmp_path)

        server.run = run
        yield server


@pytest.mark.slow
def test_a_model_goes_to_the_hub_and_comes_back(hub, finetuned, pretrained, shards, tmp_path):
    folder = shutil.copytree(finetuned, tmp_path / "mine")
    (folder / "patients.csv").write_text("not for the world")
    status, out = hub.run("upload", folder, "lab/net")
    assert (status, f"Uploaded as private: {hub.address}/lab/net" in out) == (0, True), out
    assert "classes: wake, sleep, seizure" in out
    assert hub.repositories["lab/net"] == {"private": True, "files": files(finetuned)}

    hub.repositories["lab/net"]["files"]["setup.py"] = b"print()"
    expected = omni_fm.embed(finetuned, shards)["embeddings"]
    for name, variables in (("lab/net", {}), ("hf://lab/net@main", {"HF_HUB_OFFLINE": "1"})):
        status, out = hub.run("embed", name, shards, "--out", "e.npz", **variables)
        assert status == 0, out
        np.testing.assert_allclose(np.load(tmp_path / "e.npz")["embeddings"], expected, atol=1e-5)
    assert hub.fetched == set(files(finetuned))

    assert hub.run("upload", pretrained, "lab/net")[0] == 0
    assert set(hub.repositories["lab/net"]["files"]) == {*files(pretrained), "setup.py"}


@pytest.mark.slow
def test_what_the_hub_refuses_gets_one_line(hub, pretrained):
    hub.repositories["lab/open"] = {"private": False, "files": {}}
    other = {"config.json": b'{"model_type": "bert"}', "model.safetensors": b"large"}
    hub.repositories["lab/bert"] = {"private": False, "files": other}
    for arguments, variables, message in [
        (["upload", pretrained, "lab/open"], {}, "is public already"),
        (["upload", pretrained, "lab/net"], {"HF_TOKEN": "hf_wrong"}, "hf auth login"),
        (["inspect", "hf://lab/absent"], {}, "The Hub has no lab/absent"),
        (["inspect", "hf://lab/bert@v2"], {}, "no such revision"),
        (["inspect", "hf://lab/bert"], {}, "not part of an omni-fm model"),
        (["inspect", "hf://lab/open"], {"HF_HUB_OFFLINE": "1"}, "cannot be reached"),
    ]:
        status, out = hub.run(*arguments, **variables)
        assert (status, len(out.splitlines()), message in out) == (2, 1, True), out
    assert not hub.repositories["lab/open"]["files"]
    assert hub.fetched == {"config.json"}


def test_a_mistyped_path_and_a_dry_run_do_not_reach_the_hub(pretrained, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("download", "upload"):
        monkeypatch.setattr(client, name, lambda *arguments: pytest.fail("It asked the Hub."))
    (tmp_path / "runs").mkdir()
    for path in ("F/model", "runs/F", "./a/b", "a/b/c", "F"):
        with pytest.raises(InputError, match="is not there"):
            omni_fm.load_model(path)
    assert omni_fm.upload(pretrained, "lab/net", dry_run=True)["names"]["datasets"] == ["cohort"]


def test_the_card_gives_input_corpora_scores_and_limits(finetuned):
    card = (finetuned / "README.md").read_text("utf-8")
    assert yaml.safe_load(card.split("---\n")[1])["library_name"] == "omni-fm"
    score = omni_fm.inspect(finetuned.parent)["results"]["metrics"]["macro_f1"]
    for part in (
        "| scalp | 256 | 12 |",
        "of cohort (simulated)",
        f"f1 | {score:.3f}",
        "not diagnosis",
    ):
        assert part in card


def test_no_file_of_a_model_names_a_subject(tmp_path):
    names = ["janedoe", "johnroe", "maxmust", "erikam", "annaz"]
    for number, name in enumerate(names):
        notes = [(12, 24, b"seizure"), (60, 12, f"{name} seizure seen by mother".encode())]
        channels = [f"{name}1", f"{name}2"]
        write_edf(
            tmp_path / "ward" / name / f"{name}-night.edf",
            noise(96, channels=2, seed=number),
            channels,
            notes=notes,
        )
        spec = {"source.subject": "folder", "exclude": channels[1]}
        omni_fm.shard(
            tmp_path / "ward" / name, tmp_path / f"S{number}", modality="scalp", overrides=spec
        )
    shards = [tmp_path / f"S{number}" for number in range(len(names))]
    overrides = SMALL_MODEL | SMALL_TRAIN | {"data.split": "all"}
    omni_fm.pretrain("epint-tiny", shards, tmp_path / "P", overrides=overrides)
    results = omni_fm.finetune(
        "seizure-detection",
        shards,
        tmp_path / "F",
        model=tmp_path / "P",
        overrides={"data.allow_leakage": True},
    )
    assert any("under another label" in note for note in results["notes"])
    published = b"".join(
        [*files(tmp_path / "P/model").values(), *files(tmp_path / "F/model").values()]
    )
    assert [name for name in [*names, str(tmp_path)] if name.encode() in published] == []
    assert b"windows of ward" in published


def test_the_path_of_outside_weights_is_not_kept(tmp_path):
    encoder = Choice(name="braindecode", network="EEGNet", weights=str(tmp_path / "jane" / "w.pt"))
    config = ModelConfig(
        encoder=encoder,
        shape={"channels": 1, "samples": 512, "sfreq": 256},
        preprocessing=[{"modality": "scalp", "sfreq": 256, "window": 2, "stride": 2}],
    )
    network = build_encoder(config)
    network.load_pretrained = lambda: encoder.weights
    config = config.model_copy(update={"history": load_outside_weights(network)})
    save_model(tmp_path / "M", config, network, {"notes": config.cautions()})
    published = b"".join(files(tmp_path / "M").values())
    assert (b"w.pt" in published, b"jane" in published) == (True, False)
