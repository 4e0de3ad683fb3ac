"""Omni-iEEG, on generated files in its layout."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from builders import noise

HUP, UCLA = "sub-hupHUP060", "sub-openieegUCLA01"
ICTAL, ASLEEP = f"{HUP}_ses-01_task-ictal_ieeg", f"{UCLA}_ses-01_task-interictalasleep_ieeg"


@pytest.fixture
def root(tmp_path, edf, text):
    text(
        tmp_path / "participants.tsv",
        *("participant_id\tdataset\toutcome", f"{HUP}\thup\t-1", f"{UCLA}\topenieeg\t0"),
    )
    for subject, name in ((HUP, ICTAL), (UCLA, ASLEEP)):
        path = edf(tmp_path / subject / "ses-01/ieeg" / f"{name}.edf", ["A1", "A2", "A3"], 6, 2000)
        rows = ["name good soz resection anatomical", "A1 1 1 -1 insula", "A2 1 0 1 white"]
        rows = [row.replace(" ", "\t") for row in (*rows, "A3 0 -1 0 -1")]
        text(Path(str(path).replace("ieeg.edf", "channels.tsv")), *rows)
    splits = tmp_path / "derivatives" / "datasplit"
    text(
        splits / "final_split.csv",
        "patient_name,edf_name,dataset,split,frequency,interictal,length,outcome",
        f"{HUP},{HUP}/ses-01/ieeg/{ICTAL}.edf,hup,test,2000,False,6,-1",
        f"{UCLA},{ASLEEP}.edf,openieeg,train,2000,True,6,0",
    )
    mapping = ["label,subcategory,Proposal_2", "insula,limbic,insular", "white,-1,-1"]
    text(splits / "anatomical_mapping.csv", *mapping)
    text(splits / "ictal.csv", "patient,edf_file,label,split", f"{HUP},{ICTAL}.edf,1,train")
    text(splits / "sleep.csv", "patient,edf_file,label,split", f"{UCLA},{ASLEEP}.edf,1,test")
    hfos = tmp_path / "derivatives" / "hfo" / UCLA / "ses-01/ieeg" / f"{ASLEEP}.csv"
    text(hfos, "name,start,end,detector", "A2,3000,3040,STE")
    text(hfos.with_name(f"{ICTAL}.csv"))
    return tmp_path


def test_facts_are_common_and_minus_one_is_unknown(root, shard):
    shards = shard(root, "omni-ieeg")
    assert shards.rows("subjects", "outcome", "split") == [[None, "test"], [0, "train"]]
    facts = ["state", "vigilance", "ictal_split", "sleep_split", "hfo_searched", "interictal"]
    assert shards.rows("recordings", *facts) == [
        ["ictal", None, "train", None, False, False],
        ["interictal", "asleep", None, "test", True, True],
    ]
    facts = ["soz", "resection", "anatomy", "lobe", "region", "left_out"]
    assert shards.rows("channels", *facts)[:3] == [
        [1, None, "insula", "limbic", "insular", None],
        [0, 1, "white", None, None, None],
        [None, 0, None, None, None, "marked bad"],
    ]


def test_hfos_are_counted_at_1_khz_whatever_the_recordings_rate(root, shard):
    shards = shard(root, "omni-ieeg-hfo")
    events = shards.rows("events", "onset", "duration", "label", "channel", "detector")
    assert events == [[3, 0.04, "hfo", "A2", "ste"]]
    assert shards.rows("index", "channel", "onset") == [["A2", 2.02]]


@pytest.mark.parametrize("files", [[ASLEEP] * 3, [ICTAL, ASLEEP, ICTAL]])
def test_waveforms_are_kept_whole_and_artifact_0_is_an_artifact(root, shard, files):
    waveforms = noise(2, 1000, 3)
    folder = root / "derivatives" / "hfo_annotation"
    folder.mkdir()
    columns = {"artifact": [0, 1, 1], "spike": [0, 0, 1], "detector": "mni", "row": range(3)}
    columns |= {"hfo_waveforms": list(waveforms), "edf_file": [f"x/{f}.edf" for f in files]}
    pd.DataFrame(columns).to_parquet(folder / "marks.parquet")
    (folder / "pointer.parquet").write_text("version https://git-lfs.github.com")
    shards = shard(root, "omni-ieeg-waveforms")
    windows = shards.index.reset_index(names="position")
    windows = windows.merge(shards.events[["recording", "event", "label", "kind", "row"]])
    windows = windows.sort_values("row")
    np.testing.assert_allclose(shards.read(windows["position"]), waveforms, atol=0.01)
    assert list(windows["label"]) == ["artifact", "hfo", "hfo"]
    assert list(windows["kind"]) == ["artifact", "hfo", "spike-hfo"]
    assert list(windows["subject"]) == [name.split("_")[0] for name in files]
    assert list(shards.events.query("label == 'spike'")["row"]) == [2]
    assert dict(shards.rows("recordings", "subject", "split"))[UCLA] == "train"
    assert ["git lfs pull" in reason for reason in shards.skipped.values()] == [True]


def test_a_person_is_equal_exactly_where_the_same_human_appears(tmp_path, edf, shard):
    humans = [
        {"omni-ieeg": "openieegUCLA01", "ds005398": "UCLA01"},
        {"omni-ieeg": "hupHUP060", "ds004100": "HUP060"},
        {"omni-ieeg": "zurich01", "ds003498": "01"},
        {"omni-ieeg": "sourcesinkNIH1", "ds003876": "NIH1"},
        {"omni-ieeg": "sourcesinkpt1", "ds003876": "pt1", "ds003029": "pt01"},
        {"omni-ieeg": "sourcesinkjh103", "ds003876": "jh103", "ds003029": "jh103"},
        {"omni-ieeg": "sourcesinkumf001", "ds003876": "umf001", "ds003029": "umf001"},
        {"ds003029": "pt10"},
        *({spec: "01"} for spec in ("ds003555", "ds003844", "ds004752")),
    ]
    for spec, name in (entry for human in humans for entry in human.items()):
        edf(tmp_path / spec / f"sub-{name}" / f"sub-{name}_task-interictal_ieeg.edf", ["A1", "A2"])
    person = {
        spec.name: dict(shard(spec, spec.name, "sfreq=16").rows("subjects", "subject", "person"))
        for spec in tmp_path.iterdir()
    }
    names = [{person[spec][f"sub-{name}"] for spec, name in human.items()} for human in humans]
    assert [len(person_names) for person_names in names] == [1] * len(humans)
    assert len(set.union(*names)) == len(humans)
