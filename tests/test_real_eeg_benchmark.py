"""Test the logic of benchmarks/real_eeg.py on generated data."""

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

TIMES = np.arange(24 * 256) / 256
SMALL_OVERRIDES = [f"{key}={value}" for key, value in (SMALL_MODEL | SMALL_TRAIN).items()]
SMALL_OVERRIDES += ["train.steps=1", "data.weights=1,2,3,4"]


def amplitude(signal, frequency):
    """Measure the amplitude at one frequency, without the first and the last 4 s."""
    middle = slice(4 * 256, -4 * 256)
    return 2 * abs(np.mean(signal[middle] * np.exp(2j * np.pi * frequency * TIMES[middle])))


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
        changed = CHANGES[name](np.sin(2 * np.pi * frequency * TIMES)[None])[0]
        assert amplitude(changed, frequency) == pytest.approx(gain, abs=0.01)


@pytest.mark.parametrize("frequency", [50, 60])
def test_hum_adds_ten_microvolts(frequency):
    clip = np.random.default_rng(0).normal(size=(2, len(TIMES)))
    added = CHANGES[f"hum {frequency} Hz"](clip) - clip
    assert amplitude(added[1], frequency) == pytest.approx(10)


def test_a_clip_is_changed_whole_but_never_across_a_gap_or_two_recordings():
    index = pd.DataFrame({"recording": list("aaabb"), "onset": [0.0, 4, 12, 16, 20]})
    windows = np.ones((5, 2, 1024), np.float32)
    changed = change_clips(windows, index, lambda clip: clip.cumsum(axis=-1))
    assert changed[:, 0, -1].tolist() == [1024, 2048, 1024, 1024, 2048]


def test_a_window_that_overlaps_a_duplicate_is_dropped():
    index = pd.DataFrame({"recording": list("aaaabb"), "onset": [0.0, 4, 8, 12, 0, 4]})
    events = pd.DataFrame(
        [("a", 0, 5, "duplicate"), ("a", 5, 11, "postictal"), ("b", 0, 8, "seizure")],
        columns=["recording", "onset", "duration", "label"],
    )
    assert label_chb(index, events)["seizure"].to_dict() == {2: False, 3: False, 4: True, 5: True}


def test_a_fold_is_the_patients_position_in_sorted_order():
    subjects = pd.Series(["chb09", "chb01", "chb22", "chb03", "chb01"])
    assert scores.patient_folds(subjects, 3).tolist() == [2, 0, 0, 1, 0]


def test_each_draw_for_sleep_5_has_five_training_patients():
    subjects = pd.Series(np.repeat(np.arange(1, 31), 2))
    draws = list(scores.five_patient_draws(subjects, (subjects % 3 != 0).to_numpy()))
    assert [subjects[draw].nunique() for draw in draws] == [5] * 8
    assert all((subjects[draw] % 3 != 0).all() for draw in draws)


def test_shares_of_subjects_are_nested_and_drawn_from_each_corpus():
    subjects = [f"adhd/{n}" for n in range(100)] + [f"mumtaz/{n}" for n in range(20)]
    tenth = models.draw_subjects(subjects, 0.1, seed=0)
    three_tenths = models.draw_subjects(subjects, 0.3, seed=0)
    assert set(tenth) < set(three_tenths)
    assert [name.split("/")[0] for name in tenth] == ["adhd"] * 10 + ["mumtaz"] * 2
    assert tenth != models.draw_subjects(subjects, 0.1, seed=1)


@pytest.fixture(scope="module")
def corpora(tmp_path_factory):
    data = tmp_path_factory.mktemp("data")
    rng = np.random.default_rng(0)
    mni_atlas(data / "mni-atlas", patients=range(1, 8), stages="W")
    guinea_bissau(data / "guinea-bissau")
    (data / "adhd").mkdir()
    for subject in (1, 2):
        signals = rng.normal(0, 20, (2, 60 * 256))
        write_edf(data / "mumtaz" / f"HS{subject}EO.edf", signals, ["Fp1", "Fp2"], 256)
        np.save(data / "adhd" / f"v{subject}.npy", rng.normal(0, 200, (2, 60 * 128)))
    return Corpora(data, None, tmp_path_factory.mktemp("out"), workers=1)


def test_development_folds_divide_the_training_patients_alone(corpora):
    table = mni_windows(corpora, development=True).table
    training_masks = scores.mni_training_masks(table, development=True)
    tested = [sorted(set(table["subject"][~mask])) for mask in training_masks]
    assert tested == [["1", "5"], ["2", "7"], ["4"]]


def test_the_final_split_tests_the_patients_whose_number_divides_by_three(corpora):
    table = mni_windows(corpora, development=False).table
    (training_mask,) = scores.mni_training_masks(table, development=False)
    assert set(table["subject"][~training_mask]) == {"3", "6"}


def test_pretraining_sees_no_test_patient_and_no_corpus_that_is_left_out(corpora):
    row = models.Row("omni", excluded_corpora=("guinea-bissau",))
    overrides = [*SMALL_OVERRIDES, "data.split=all", "data.validation=0"]
    run = models.pretrained_run(corpora, row, seed=0, extra_overrides=overrides)
    assert set(models.subjects_of(run, "train")) == {
        *("mni-atlas/1", "mni-atlas/2", "mni-atlas/4", "mni-atlas/5", "mni-atlas/7"),
        *("mumtaz/HS1", "mumtaz/HS2", "adhd/v1", "adhd/v2"),
    }
    assert yaml.safe_load((run / "recipe.yaml").read_text())["data"]["weights"] == [1, 3, 4]


def test_stored_scores_are_reused_only_for_the_same_weights_and_code(tmp_path, monkeypatch):
    n_computed = 0

    def count_computations(embed, evaluation):
        nonlocal n_computed
        n_computed += 1
        return {"mean": n_computed}

    monkeypatch.setattr(real_eeg, "compute_scores", count_computations)
    evaluation = SimpleNamespace(digest="a", chb=SimpleNamespace(signals=np.ones((2, 1, 8))))
    (tmp_path / "config.json").write_text(json.dumps({}))

    def mean_score(weights, gain):
        """Score a fake encoder. Another gain stands for a change in its code."""
        (tmp_path / "model.safetensors").write_text(weights)

        def embed(windows, sfreq):
            return gain * windows

        return real_eeg.cached_scores(tmp_path, "omni", embed, tmp_path, evaluation)["mean"]

    assert mean_score(weights="a", gain=1) == 1
    assert mean_score(weights="a", gain=1) == 1
    assert mean_score(weights="b", gain=1) == 2
    assert mean_score(weights="a", gain=2) == 3
