"""The logic of benchmarks/real_eeg.py, on generated data."""

import json
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import yaml

sys.path.append(str(Path(__file__).parent.parent / "benchmarks"))

import real_eeg
import real_eeg_models as models
import real_eeg_scores as scores
from builders import SMALL_MODEL, SMALL_TRAIN, write_edf
from real_eeg_equipment import CHANGES, change_clips
from real_eeg_shards import Corpora
from real_eeg_windows import label_chb, mni_windows
from stand_in_corpora import guinea_bissau, mni_atlas

SECONDS = np.arange(24 * 256) / 256
SMALL = [f"{key}={value}" for key, value in (SMALL_MODEL | SMALL_TRAIN).items()]
SMALL += ["train.steps=1", "data.weights=1,2,3,4"]


def amplitude(signal, frequency):
    """Of one frequency, away from the signal's edges."""
    middle = slice(4 * 256, -4 * 256)
    return 2 * abs(np.mean(signal[middle] * np.exp(2j * np.pi * frequency * SECONDS[middle])))


@pytest.mark.parametrize(
    ("name", "gains"),
    [
        # Forward and backward, a Butterworth filter halves the amplitude at its edge.
        ("low-pass 70 Hz", {10: 1, 70: 0.5, 110: 0}),
        ("low-pass 35 Hz", {10: 1, 35: 0.5, 70: 0}),
        ("high-pass 1 Hz", {0.25: 0, 1: 0.5, 10: 1}),
        ("notch 60 Hz", {40: 1, 60: 0, 80: 1}),
        ("through 128 Hz", {10: 1, 40: 1, 90: 0}),
    ],
)
def test_a_filter_has_the_gains_that_its_name_says(name, gains):
    for frequency, gain in gains.items():
        changed = CHANGES[name](np.sin(2 * np.pi * frequency * SECONDS)[None])[0]
        assert amplitude(changed, frequency) == pytest.approx(gain, abs=0.01)


@pytest.mark.parametrize("frequency", [50, 60])
def test_hum_adds_ten_microvolts(frequency):
    clip = np.random.default_rng(0).normal(size=(2, len(SECONDS)))
    added = CHANGES[f"hum {frequency} Hz"](clip) - clip
    assert amplitude(added[1], frequency) == pytest.approx(10)


def test_a_clip_is_changed_whole_but_never_across_a_gap_or_two_recordings():
    index = pd.DataFrame({"recording": list("aaabb"), "onset": [0.0, 4, 12, 16, 20]})
    windows = np.ones((5, 2, 1024), np.float32)
    changed = change_clips(windows, index, lambda clip: clip.cumsum(axis=-1))
    assert changed[:, 0, -1].tolist() == [1024, 2048, 1024, 1024, 2048]


def test_a_window_that_touches_a_duplicate_counts_nowhere():
    index = pd.DataFrame({"recording": list("aaaabb"), "onset": [0.0, 4, 8, 12, 0, 4]})
    events = pd.DataFrame(
        [("a", 0, 5, "duplicate"), ("a", 5, 11, "postictal"), ("b", 0, 8, "seizure")],
        columns=["recording", "onset", "duration", "label"],
    )
    assert label_chb(index, events)["seizure"].to_dict() == {2: False, 3: False, 4: True, 5: True}


def test_a_fold_is_the_patients_position_in_sorted_order():
    subjects = pd.Series(["chb09", "chb01", "chb22", "chb03", "chb01"])
    assert scores.patient_folds(subjects, 3).tolist() == [2, 0, 0, 1, 0]


def test_the_few_patients_are_five_training_patients():
    subjects = pd.Series(np.repeat(np.arange(1, 31), 2))
    draws = list(scores.five_patient_draws(subjects, (subjects % 3 != 0).to_numpy()))
    assert [subjects[draw].nunique() for draw in draws] == [5] * 8
    assert all((subjects[draw] % 3 != 0).all() for draw in draws)


def test_shares_of_subjects_are_nested_and_drawn_from_each_corpus():
    subjects = [f"adhd/{n}" for n in range(100)] + [f"mumtaz/{n}" for n in range(20)]
    tenth, more = (models.share_of_subjects(subjects, share, 0) for share in (0.1, 0.3))
    assert set(tenth) < set(more)
    assert [name.split("/")[0] for name in tenth] == ["adhd"] * 10 + ["mumtaz"] * 2
    assert tenth != models.share_of_subjects(subjects, 0.1, 1)


@pytest.fixture(scope="module")
def corpora(tmp_path_factory):
    data, random = tmp_path_factory.mktemp("data"), np.random.default_rng(0)
    mni_atlas(data / "mni-atlas", patients=range(1, 8), stages="W")
    guinea_bissau(data / "guinea-bissau")
    (data / "adhd").mkdir()
    for subject in (1, 2):
        signals = random.normal(0, 20, (2, 60 * 256))
        write_edf(data / "mumtaz" / f"HS{subject}EO.edf", signals, ["Fp1", "Fp2"], 256)
        np.save(data / "adhd" / f"v{subject}.npy", random.normal(0, 200, (2, 60 * 128)))
    return Corpora(data, None, tmp_path_factory.mktemp("out"), workers=1)


def test_development_folds_divide_the_training_patients_alone(corpora):
    table = mni_windows(corpora, development=True).table
    tested = [sorted(set(table["subject"][~mask])) for mask in scores.mni_splits(table, True)]
    assert tested == [["1", "5"], ["2", "7"], ["4"]]


def test_the_final_split_tests_the_patients_whose_number_divides_by_three(corpora):
    table = mni_windows(corpora, development=False).table
    (training,) = scores.mni_splits(table, False)
    assert set(table["subject"][~training]) == {"3", "6"}


def test_pretraining_sees_no_test_patient_and_no_corpus_that_is_left_out(corpora):
    row = models.Row("omni", without=("guinea-bissau",))
    run = models.pretrained_run(corpora, row, 0, [*SMALL, "data.split=all", "data.validation=0"])
    assert set(models.subjects_of(run, "train")) == {
        *("mni-atlas/1", "mni-atlas/2", "mni-atlas/4", "mni-atlas/5", "mni-atlas/7"),
        *("mumtaz/HS1", "mumtaz/HS2", "adhd/v1", "adhd/v2"),
    }
    assert yaml.safe_load((run / "recipe.yaml").read_text())["data"]["weights"] == [1, 3, 4]


def test_stored_scores_serve_only_the_encoder_that_earned_them(tmp_path, monkeypatch):
    scored = []
    monkeypatch.setattr(real_eeg, "score", lambda *_: scored.append(1) or {"mean": len(scored)})
    evaluation = SimpleNamespace(digest="a", chb=SimpleNamespace(signals=np.ones((2, 1, 8))))
    (tmp_path / "config.json").write_text(json.dumps({}))

    def mean(weights, gain):
        (tmp_path / "model.safetensors").write_text(weights)
        arguments = ("omni", lambda windows, sfreq: gain * windows, tmp_path, evaluation)
        return real_eeg.stored_scores(tmp_path, *arguments)["mean"]

    assert [mean("a", 1), mean("a", 1), mean("b", 1), mean("a", 2)] == [1, 1, 2, 3]
