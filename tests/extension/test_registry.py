"""A third-party plugin, found through its entry point as an installed package would be."""

import json
import shutil
import sys
from importlib.metadata import entry_points

import pytest

import omni_fm
from builders import SMALL_TRAIN
from omni_fm import InputError
from omni_fm.extension.discovery import installed_plugins

PLUGIN = """
import numpy as np
from torch import nn
from omni_fm.extension import *

class Linear(Encoder):
    def __init__(self, options, shape):
        super().__init__()
        self.dim, self.needs = 4, InputNeeds(shape.channels, shape.samples)
        self.map = nn.Linear(shape.channels * shape.samples, 4)
    def forward(self, signals, sfreq):
        embedding = self.map(signals.flatten(1) / 100)
        return Encoded(embedding[:, None], embedding)
    def layers(self):
        return [self.map]

class Pulled(Objective):
    def __init__(self, classifier):
        super().__init__()
        self.classifier = classifier
    def forward(self, batch):
        logits = self.classifier(batch.signals, batch.sfreq)
        loss = nn.functional.cross_entropy(logits, batch.targets)
        other = batch.others.get("target", batch)
        embedding = self.classifier.encoder.embed(other.signals, other.sfreq)
        return Loss(loss + embedding.square().mean())

class Twice(Adapter):
    def __init__(self, options): pass
    def build(self, encoder, classes): return Classifier(encoder, classes)
    def fit(self, classifier, fitting):
        assert not set(fitting.tables.subjects.split) & {"test"}
        unlabelled = fitting.validation.select(np.arange(len(fitting.validation)))
        for _ in range(2):
            fitting.optimise(Pulled(classifier), others={"target": unlabelled})

class Last(Baseline):
    def __init__(self, options): pass
    def fit(self, fitting): self.classes = len(fitting.classes)
    def dumps(self): return str(self.classes)
    def loads(self, text): self.classes = int(text)
    def predict_proba(self, examples):
        assert examples.targets is None
        return np.eye(self.classes)[np.full(len(examples), -1)]

@hookimpl
def omni_fm_encoders():
    return [Registration(name, "", "stranger:Linear") for name in ("linear", "epint")]
@hookimpl
def omni_fm_adapters(): return [Registration("twice", "", "stranger:Twice")]
@hookimpl
def omni_fm_baselines(): return [Registration("last", "", "stranger:Last")]
@hookimpl
def omni_fm_detectors(): return [Registration("none", "", "stranger:Last")]
"""


@pytest.fixture
def _stranger(install):
    install("stranger", PLUGIN, "eeg-stranger")


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("import not_there", "fails to load (ModuleNotFoundError: No module named 'not_there')"),
        ("def broken(:", "fails to load (SyntaxError"),
        ("import sys; print('loading'); sys.exit(4)", "fails to load (SystemExit: 4)"),
        (PLUGIN + "OMNI_FM_API = 2", "version 2 of the plugin API, and this omni-fm has version 1"),
        (PLUGIN.replace("omni_fm_baselines", "omni_fm_baseline"), "unknown hook"),
        (PLUGIN.replace('Registration("last", "", "stranger:Last")', '"last"'), "of Registration"),
    ],
)
def test_a_plugin_that_cannot_be_used_is_reported_and_the_rest_work(install, cli, source, reason):
    before = json.loads(cli("plugins", "list", "--json")[1])
    install("stranger", source)
    status, out, errors = cli("plugins", "list", "--json")
    assert (status, json.loads(out)) == (0, before)
    assert "The plugin stranger is not used, because" in errors
    assert reason in errors
    assert reason in cli("pretrain", "omni-tiny", "--shards", "S", "--out", "P", "model=linear")[2]
    status, out, _ = cli("plugins", "check", "stranger")
    assert (status, reason in out) == (2, True)


@pytest.mark.usefixtures("_stranger")
def test_a_clash_names_both_and_matters_only_when_used(tmp_path, shards):
    with pytest.raises(InputError, match="by omni_fm_epint of omni-fm and by stranger of eeg-s"):
        omni_fm.pretrain("epint-tiny", shards, tmp_path / "P")
    assert (
        omni_fm.pretrain("omni-tiny", shards, tmp_path / "P", overrides=SMALL_TRAIN)["steps"] == 8
    )


@pytest.mark.parametrize(
    ("value", "gone"),
    [
        ("stranger", {"stranger"}),
        ("EEG_Stranger", {"stranger"}),
        ("third-party", {"stranger"}),
        ("hfo, omni_fm_ied", {"omni_fm_hfo", "omni_fm_ied"}),
        ("1", set()),
    ],
)
@pytest.mark.usefixtures("_stranger")
def test_a_variable_turns_plugins_off_before_they_are_imported(monkeypatch, caplog, value, gone):
    monkeypatch.setenv("OMNI_FM_DISABLE_PLUGINS", value)
    everyone = {point.value for point in entry_points(group="omni_fm")}
    assert everyone - {row["plugin"] for row in omni_fm.list_plugins()} == gone
    assert ("stranger" in sys.modules) != ("stranger" in gone)
    assert ("unknown plugin '1'" in caplog.text) == (not gone)


def test_a_factory_that_cannot_be_imported_gets_one_message(install, shards, tmp_path, cli):
    install("stranger", PLUGIN.replace("stranger:Linear", "stranger.absent:Linear"))
    status, _, errors = cli(
        "finetune", "simulated-state", "--shards", shards, "--out", tmp_path / "F", "model=linear"
    )
    assert (status, len(errors.splitlines())) == (2, 1)
    assert "No module named 'stranger.absent'" in errors


def test_a_plugins_recipes_and_specs_resolve_by_name(install, cohort, tmp_path):
    files = {
        "shards/short.yml": "window: 2\nmodality: scalp",
        "recipes/pretrain/brief.yaml": "extends: omni-tiny\ntrain: {steps: 2}",
        "recipes/pretrain/epint-tiny.yaml": "extends: omni-tiny",
    }
    install("stranger", "", files=files)
    omni_fm.shard(cohort, tmp_path / "S", spec="short")
    assert omni_fm.open_shards(tmp_path / "S").read([0]).shape == (1, 512)
    assert omni_fm.pretrain("brief", tmp_path / "S", tmp_path / "P")["steps"] == 2
    with pytest.raises(InputError, match="'epint-tiny' is offered by omni-fm and by stranger"):
        omni_fm.pretrain("epint-tiny", tmp_path / "S", tmp_path / "Q")


def test_a_model_names_the_package_that_it_lacks(install, shards, tmp_path, monkeypatch, cli):
    info = install("stranger", PLUGIN.replace('"linear", "epint"', '"linear",'), "eeg-stranger")
    overrides_of_run = {
        "E": {"model": "linear"},
        "B": {"model": "omni", "baselines": "last", "model.preset": "tiny"},
    }
    for run, overrides in overrides_of_run.items():
        overrides["data.modality"] = "scalp"
        omni_fm.finetune("simulated-state", shards, tmp_path / run, overrides=overrides)
    assert "install `eeg-stranger`" in (tmp_path / "E/model/README.md").read_text("utf-8")

    assert "To score it, also install" in (tmp_path / "B/model/README.md").read_text("utf-8")
    (info / "METADATA").write_text("Name: eeg-stranger\nVersion: 2.0\n")
    installed_plugins.cache_clear()
    errors = cli(
        "embed", tmp_path / "E", shards, "--modality", "scalp", "--out", tmp_path / "x.npz"
    )[2]
    assert "eeg-stranger 1.2, and gets that of eeg-stranger 2.0" in errors

    monkeypatch.setenv("OMNI_FM_DISABLE_PLUGINS", "stranger")
    installed_plugins.cache_clear()
    with pytest.raises(InputError, match="eeg-stranger, which is left out because OMNI_FM_DISABLE"):
        omni_fm.load_model(tmp_path / "E")

    monkeypatch.delenv("OMNI_FM_DISABLE_PLUGINS")
    shutil.rmtree(info)
    installed_plugins.cache_clear()
    flags = ["--shards", shards, "--out", tmp_path / "X"]
    for command in (
        ["embed", tmp_path / "E", shards, "--out", tmp_path / "x.npz"],
        ["finetune", "simulated-state", "--from", tmp_path / "E", *flags],
        ["explain", tmp_path / "E", *flags],
        ["evaluate", tmp_path / "B", *flags],
    ):
        status, _, errors = cli(*command)
        assert (status, errors.endswith("run: pip install eeg-stranger\n")) == (2, True), errors
    assert omni_fm.inspect(tmp_path / "E/model")["encoder"]["name"] == "linear"
    assert omni_fm.load_model(tmp_path / "B").classes  # which needs no baseline

    config = tmp_path / "E/model/config.json"
    config.write_text(config.read_text().replace("eeg-stranger", "x; echo y"))
    with pytest.raises(InputError, match="should match pattern"):
        omni_fm.load_model(tmp_path / "E")


@pytest.mark.usefixtures("_stranger")
def test_the_contracts_carry_many_channels_a_second_stream_two_stages_and_a_baseline(
    tmp_path, cohort
):
    omni_fm.shard(
        cohort, tmp_path / "S", modality="scalp", overrides={"multichannel": True, "window": 2}
    )
    overrides = SMALL_TRAIN | {"model": "linear", "adapter": "twice", "baselines": ["last"]}
    results = omni_fm.finetune(
        "simulated-state", tmp_path / "S", tmp_path / "F", overrides=overrides
    )
    counts = results["class_counts"]
    assert results["baselines"]["last"]["accuracy"] == counts["seizure"] / sum(counts.values())
    assert omni_fm.inspect(tmp_path / "F")["last_logged"]["step"] == 16
    windows = omni_fm.open_shards(tmp_path / "S").read([0, 1])
    model = omni_fm.load_model(tmp_path / "F")
    assert model.predict_proba(windows, 256).shape == (2, 3)
    with pytest.raises(InputError, match="4 channels, but these have 3"):
        model.predict_proba(windows[:, :3], 256)
