"""Which windows pretraining draws: mixing, and selecting."""

from collections import Counter

import pytest

import omni_fm
from builders import SMALL_MODEL, SMALL_TRAIN
from omni_fm import InputError
from omni_fm.training import batches


@pytest.fixture(scope="module")
def sets(tmp_path_factory, cohort):
    root = tmp_path_factory.mktemp("sets")
    for modality, name in (("scalp", "clinic"), ("ieeg", "surgery")):
        omni_fm.shard(cohort, root / name, modality=modality, overrides={"dataset": name})
    return [root / "clinic", root / "surgery"]


@pytest.fixture
def drawn(tmp_path, sets, monkeypatch):
    """Pretrain, and return the index's rows of each batch."""
    rows, mixed = [], batches.mixed_stream

    def noting(*arguments):
        return (rows.append(batch.rows) or batch for batch in mixed(*arguments))

    def run(**data):
        overrides = (
            SMALL_MODEL | SMALL_TRAIN | {"data": {"validation": 0, **data}, "train.steps": 40}
        )
        run.results = omni_fm.pretrain("epint-tiny", sets, tmp_path / "P", overrides=overrides)
        return [omni_fm.open_shards(sets).index.iloc[batch] for batch in rows]

    monkeypatch.setattr(batches, "mixed_stream", noting)
    return run


def test_sets_mix_by_size_unless_they_have_weights(drawn):
    counts = Counter(name for batch in drawn() for name in batch["dataset"])
    assert counts == {"clinic": 4 * 80, "surgery": 2 * 80}


def test_weights_give_each_set_its_share_of_every_batch(drawn):
    assert {(batch["dataset"] == "surgery").sum() for batch in drawn(weights="1,3")} == {9}


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ({"modality": "ieeg"}, "ieeg01 ieeg02"),
        ({"datasets": "clinic", "split": "all"}, "scalp01 scalp02 scalp03 scalp04 scalp05 scalp06"),
        ({"subjects": ["*02", "clinic/sub-scalp04"]}, "ieeg02 scalp02 scalp04"),
        ({"exclude_subjects": "*0[12]"}, "scalp04 scalp05"),
    ],
)
def test_a_selection_trains_on_those_subjects_alone(drawn, data, expected):
    met = {name for batch in drawn(**data) for name in batch["subject"]}
    assert met == {f"sub-{name}" for name in expected.split()}


def test_a_share_trains_on_that_much_and_reports_it(drawn):
    rows = {row for batch in drawn(share=0.25) for row in batch.index}
    assert 120 <= len(rows) == drawn.results["split"]["parts"]["train"]["windows"] < 120 + 64


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"weights": [1]}, r"1 weight\(s\) for 2 shard set"),
        ({"weights": [1, 1000]}, "takes 0 windows from .*clinic"),
        ({"datasets": "clinik"}, "Did you mean clinic"),
        ({"datasets": "clinic", "modality": "ieeg"}, "No recording in the shard sets fits"),
    ],
)
def test_a_selection_that_cannot_be_met_is_refused(drawn, data, message):
    with pytest.raises(InputError, match=message):
        drawn(**data)


def test_a_single_channel_encoder_is_not_pretrained_on_many_channels(tmp_path, cohort):
    omni_fm.shard(cohort, tmp_path / "S", modality="scalp", overrides={"multichannel": True})
    with pytest.raises(InputError, match="multichannel=false"):
        omni_fm.pretrain("epint-tiny", tmp_path / "S", tmp_path / "P", overrides=SMALL_TRAIN)


def test_copies_of_a_file_stay_on_one_side_of_the_split_and_are_told(tmp_path, shards, sets):
    overrides = SMALL_MODEL | SMALL_TRAIN | {"data.validation": 0.5}
    results = omni_fm.pretrain("epint-tiny", [shards, *sets], tmp_path, overrides=overrides)
    for part in results["split"]["parts"].values():
        assert set(Counter(name.split("/")[1] for name in part["subjects"]).values()) == {2}
    assert "9 recording(s) repeat another's signal" in " ".join(results["notes"])
