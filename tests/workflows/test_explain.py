import json
import wave

import numpy as np
import pandas as pd
import pytest
import torch

import omni_fm
from builders import QUICK_LEARNER, noise, tone, write_edf
from omni_fm import InputError
from omni_fm.explanation.activations import activations
from omni_fm.extension import WindowShape, registry
from omni_fm.extension.options import Choice

FEW = {"windows": 40, "attributed": 2, "examples": 1, "permutations": 20}


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    """Twelve subjects of two sites. One channel has a rhythm of 20 Hz, and one site a slow wave."""
    root = tmp_path_factory.mktemp("planted")
    for n in range(12):
        signals = noise(20, channels=2, seed=n) + np.outer([1, 0], tone(20, 20, 256, 60))
        signals += n % 2 * tone(2, 20, 256, 100)
        write_edf(root / "raw" / f"s{n}" / "night.edf", signals, ["Cz", "Pz"])
    people = [f"s{n},{['=1+1', '<script>'][n % 2]}" for n in range(12)]
    (root / "people.csv").write_text("\n".join(["subject,site", *people]))
    (root / "channels.csv").write_text("channel,kind\nCz,rhythm\nPz,calm")
    tables = {"tables.subjects": root / "people.csv", "tables.channels": root / "channels.csv"}
    settings = {"source.subject": "folder", "window": 2, "notch": "off"}
    omni_fm.shard(root / "raw", root / "S", overrides=settings | tables, workers=1)
    task = {"task": {"name": "column", "column": "kind"}, "baselines": []}
    omni_fm.finetune("custom", root / "S", root / "F", overrides=QUICK_LEARNER | task)
    return root


def test_it_finds_the_planted_band_and_the_site(planted, pretrained, tmp_path, cli):
    options = ["data.split=all", "data.corpus=site", "windows=120", "attributed=16", "rows=3"]
    command = ["explain", planted / "F", "--shards", planted / "S", "--out", tmp_path, *options]
    command.append(f"compare={planted / 'F' / 'model'},{pretrained}")
    status, output, errors = cli(*command)
    assert status == 0, errors
    results = json.loads((tmp_path / "results.json").read_text())
    assert results["notes"][0].startswith("LEAKAGE")
    strongest = max(results["bands"], key=lambda entry: entry["mean_absolute"])
    assert (strongest["output"], strongest["band"]) == ("rhythm", "13 to 30 Hz")
    assert results["bands"][-1]["band"] == "80 to 128 Hz"
    highest = {entry["feature"]: entry["highest"] for entry in results["features"]}
    assert highest["beta"] > 0.9 > 0.5 > highest["alpha"]
    same, other, _ = (entry["cka"] for entry in results["cka"])
    assert same == pytest.approx(1)
    assert other < 0.9
    assert (results["corpus_test"]["corpora"], results["corpus_test"]["subjects"]) == (2, 12)

    places, page = pd.read_csv(tmp_path / "map.csv"), (tmp_path / "report.html").read_text()
    assert places.groupby(["corpus", "class"]).size().tolist() == [30] * 4
    assert set(places["corpus"]) == {"'=1+1", "<script>"}
    assert "<script" not in page
    assert page.count("<img") == 4
    assert "(row 3)" in page
    assert cli(*command)[:2] == (0, output)
    assert "holds another run" in cli(*command, "seed=1")[2]


def test_by_default_it_shows_only_subjects_that_fine_tuning_did_not_see(planted, tmp_path):
    results = omni_fm.explain(
        planted / "F", planted / "S", tmp_path, overrides=FEW | {"bands": "30,10"}
    )
    tested = json.loads((planted / "F" / "results.json").read_text())["split"]["parts"]["test"]
    assert set(pd.read_csv(tmp_path / "map.csv")["person"]) == set(tested["subjects"])
    assert [entry["band"] for entry in results["bands"]] == [
        "0 to 10 Hz",
        "10 to 30 Hz",
        "30 to 128 Hz",
    ]
    assert results["corpus_test"] is None


def test_a_model_without_classes_is_explained_on_both_modalities(pretrained, shards, tmp_path):
    results = omni_fm.explain(pretrained, shards, tmp_path, overrides=FEW | {"attributed": 8})
    assert {entry["output"] for entry in results["bands"]} == {"embedding"}
    assert results["bands"][-1]["band"] == "250 to 512 Hz"
    assert any("simulated" in note for note in results["notes"])
    # The values of a window add up to 1 less its reference's cosine.
    totals = pd.read_csv(tmp_path / "attribution.csv").groupby("row")["value"].sum()
    assert len(totals) == 8
    assert totals.between(1e-4, 2).all()


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"rows": 10**6}, "index ends at"),
        ({"compare": "nowhere"}, "is not there"),
        ({"data.corpus": "sites"}, "Did you mean site"),
    ],
)
def test_wrong_keys_are_refused_and_nothing_is_written(planted, tmp_path, overrides, message):
    with pytest.raises(InputError, match=message):
        omni_fm.explain(planted / "F", planted / "S", tmp_path / "X", overrides=overrides)
    assert not (tmp_path / "X").exists()


@pytest.mark.parametrize(
    ("name", "shapes"),
    [
        ("moment", [(96, 4)] * 4),
        ("eegnet", [(4, 1025), (8, 256), (8, 32)]),
        ("seeg-net", [(24, 8), (24, 8), (32, 8), (32, 1)]),
        ("timesnet", [(8, 146)] * 2),
    ],
)
def test_each_layer_is_drawn_as_units_by_positions(name, shapes):
    torch.manual_seed(0)
    encoder = registry.build(
        "encoder", Choice(name=name, preset="tiny"), WindowShape(1, 1024, 256.0)
    )
    assert [
        image.shape for image in activations(encoder.eval(), noise(4, channels=1), 256)
    ] == shapes


def test_audio_plays_a_channel_ten_times_as_fast_at_full_scale(tmp_path, cli):
    signals = np.stack([tone(7, 100, 1000), np.append(tone(5, 30, 1000), tone(44, 70, 1000)) + 300])
    path = write_edf(tmp_path / "night.edf", signals, ["A1", "A2"], 1000)
    command = ["audio", path, "--out", tmp_path / "a.wav"]
    assert "--channel, from A1, A2" in cli(*command)[2]
    assert "covers 0 to 100 s" in cli(*command, "--channel", "A2", "--start", 100)[2]
    assert cli(*command, "--channel", "A2", "--start", 35)[0] == 0
    with wave.open(str(tmp_path / "a.wav")) as file:
        assert (file.getframerate(), file.getnframes()) == (16_000, 96_000)
        sound = np.frombuffer(file.readframes(10**6), "<i2")
    assert abs(np.fft.rfft(sound)).argmax() / 6 == 440
    assert abs(sound.astype(int)).max() == 32767
    assert sound.std() == pytest.approx(32767 / np.sqrt(2), rel=0.1)
    assert "ends after 20 s" in cli(*command, "--channel", "A1", "--start", 80, "--speed", 100)[1]
    assert "above 80 Hz is left out" in cli(*command, "--channel", "a1", "--speed", 100)[1]
    assert "Did you mean A" in cli(*command, "--channel", "A12")[2]
    assert "does not take sfreq" in cli(*command, "--channel", "A1", "sfreq=500")[2]


@pytest.mark.parametrize("speed", [19, 21, 90])
def test_audio_takes_speeds_whose_rate_is_no_round_number(tmp_path, speed):
    path = write_edf(tmp_path / "a.edf", noise(30))
    assert omni_fm.audio(path, tmp_path / "a.wav", channel="Cz", speed=speed)["channel"] == "Cz"
