"""An encoder that takes all channels together finds each by its name."""

import numpy as np
import pandas as pd
import pytest

import omni_fm
from builders import SMALL_TRAIN, noise, sharded, write_edf
from omni_fm import InputError

pytestmark = pytest.mark.usefixtures("no_run_pages")

NAMES = np.array(["Fp1", "Fp2", "Cz"])
RECIPE = SMALL_TRAIN | {
    "task": {"name": "column", "column": "kind"},
    "model": {"name": "eegnet", "preset": "tiny"},
    "adapter": "full",
    "baselines": [],
    "data.test": 0.34,
}


def cohort(root, order_of, names_of=lambda _: NAMES, first=0):
    for n in range(first, first + 6):
        order = order_of(n)
        signals = noise(8, seed=n) * [[1], [3], [9]]
        write_edf(root / "raw" / f"{n}" / "night.edf", signals[order], names_of(n)[order])
    lines = [f"{n},{'ab'[n % 2]}" for n in range(first, first + 6)]
    (root / "people.csv").write_text("\n".join(["subject,kind", *lines]))
    facts = {"source__subject": "folder", "tables__subjects": root / "people.csv"}
    sharded(root / "raw", root / "S", multichannel=True, window=2, modality="scalp", **facts)
    return root / "S"


def answers(run):
    return pd.read_parquet(run / "windows.parquet").filter(like="p_").to_numpy()


def test_the_order_of_a_files_channels_changes_no_result(tmp_path):
    results = []
    for name, order_of in {"a": lambda _: [0, 1, 2], "b": lambda n: np.roll([0, 1, 2], n)}.items():
        root = tmp_path / name
        notes = omni_fm.finetune("custom", cohort(root, order_of), root / "F", overrides=RECIPE)
        assert any("not pretrained" in note for note in notes["notes"])
        new = cohort(root / "new", order_of, first=10)
        omni_fm.evaluate(root / "F", new, root / "E")
        omni_fm.predict(root / "F", root / "new" / "raw" / "11" / "night.edf", root / "P")
        embeddings = omni_fm.embed(root / "F", new)["embeddings"]
        results.append([*(answers(root / run) for run in "FEP"), embeddings])
    for plain, turned in zip(*results, strict=True):
        assert plain.std(axis=0).max() > 1e-4
        np.testing.assert_allclose(plain, turned, atol=1e-6)

    other = cohort(
        tmp_path / "c", lambda _: [0, 1, 2], lambda _: np.array(["Fp1", "Fp2", "Pz"]), 20
    )
    with pytest.raises(InputError, match="no usable channel Cz"):
        omni_fm.evaluate(tmp_path / "a" / "F", other, tmp_path / "E")
    with pytest.raises(InputError, match="no usable channel Cz"):
        omni_fm.predict(tmp_path / "a" / "F", other.parent / "raw/20/night.edf", tmp_path / "P")


def test_channels_of_other_names_go_by_position_and_the_results_say_so(tmp_path):
    shards = cohort(tmp_path, lambda _: [0, 1, 2], lambda n: np.array(["Fp1", "Cz", f"F{n + 1}"]))
    notes = omni_fm.finetune("custom", shards, tmp_path / "F", overrides=RECIPE)["notes"]
    assert any("by position" in note for note in notes)
