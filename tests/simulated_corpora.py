"""Write small simulated cohorts in the file layouts of the tasks' corpora.

Each cohort has a planted pattern, such as spikes in the onset zone, that its task can learn.
Signals are built in units of the background's SD, and are scaled to µV when they are written.

`python tests/simulated_corpora.py DIR` writes them all, and shards each into DIR/shards/SPEC.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import savemat

import omni_fm
from builders import write_edf
from omni_fm.simulation import waveforms

LOBES = ["frontal", "temporal", "parietal", "limbic", "occipital"]


def table(path, rows):
    """Write a CSV or TSV file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(rows).to_csv(path, sep="\t" if path.suffix == ".tsv" else ",", index=False)


def calm(random, channels, seconds, sfreq):
    """Return background EEG, shape (channels, time). Each call simulates another subject."""
    slope = random.uniform(1.2, 1.5)
    samples = seconds * sfreq
    return np.stack([waveforms.background(random, samples, sfreq, slope) for _ in range(channels)])


def add(signal, sfreq, onset, wave):
    """Add a wave to a signal in place, starting at ``onset`` seconds."""
    signal[round(onset * sfreq) :][: len(wave)] += wave


def rhythm(random, signal, sfreq, frequency, size):
    signal += size * waveforms.rhythm(random, len(signal), sfreq, frequency, 0.5)


def spikes(random, signal, sfreq, times):
    for onset in times:
        add(signal, sfreq, onset, 7 * waveforms.spike(random, sfreq))


def seizure(random, signals, sfreq, onset, seconds):
    frequency = random.uniform(6, 8)
    for signal in signals:
        add(signal, sfreq, onset, 3 * waveforms.seizure(random, sfreq, seconds, frequency))


def sleep_ied(root, random):
    """Each subject has one channel in the onset zone, and only that channel has spikes."""
    names = ["RA1", "RA2", "LA1", "LA2"]
    for number in range(1, 11):
        signals = calm(random, 4, 30, 1000)
        zone = random.integers(4)
        spikes(random, signals[zone], 1000, np.arange(0, 29, 0.6) + random.uniform(0, 0.2, 49))
        name = f"sub-{number:02}_task-sleep"
        folder = root / f"sub-{number:02}" / "ieeg"
        write_edf(folder / f"{name}_ieeg.edf", 40 * signals, names, 1000)
        table(
            folder / f"{name}_channels.tsv",
            {"name": names, "soz_region": np.eye(4, dtype=int)[zone]},
        )
        marks = {"time_in_sec": [0.1], "annotation": "spike", "chans": names[zone]}
        table(root / "derivatives" / f"{name}_events_interpretation.tsv", marks)


def chbmit(root, random):
    """Each case has a calm file, and six hours later one that builds up to a seizure."""
    for case in (f"chb{number:02}" for number in range(1, 11)):
        early, late = calm(random, 2, 300, 256), calm(random, 2, 720, 256)
        for signal in late:
            rhythm(random, signal[: 660 * 256], 256, 18, 1.2)
        seizure(random, late, 256, 660, 48)
        for number, signals in enumerate((early, late), 1):
            write_edf(root / case / f"{case}_0{number}.edf", 20 * signals, ["FP1-F7", "F7-T7"])
        (root / case / f"{case}-summary.txt").write_text(
            f"File Name: {case}_01.edf\nFile Start Time: 01:00:00\nFile End Time: 01:05:00\n"
            "Number of Seizures in File: 0\n\n"
            f"File Name: {case}_02.edf\nFile Start Time: 07:00:00\nFile End Time: 07:12:00\n"
            "Number of Seizures in File: 1\n"
            "Seizure Start Time: 660 seconds\nSeizure End Time: 708 seconds\n"
        )


def cuk_imhans(root, random):
    """Each of ten patients has nine marked runs of spikes. One healthy control has none."""
    for number in range(1, 11):
        signals = calm(random, 3, 360, 256)
        marks = []
        for onset in 12 * np.sort(random.choice(30, 9, replace=False)) + random.integers(1, 6, 9):
            for signal in signals:
                spikes(random, signal, 256, onset + np.arange(0, 4.6, 0.33))
            times = (0, *divmod(onset, 60), 0, *divmod(onset + 5, 60))
            names = (f"{edge} {unit}" for edge in ("Start", "End") for unit in ("hh", "mm", "ss"))
            marks.append(dict(zip(names, times, strict=True)))
        write_edf(root / "RawData" / "Epileptic" / f"{number}.edf", 20 * signals)
        table(root / "Annotations" / "Epileptic" / f"{number}.csv", marks)
    write_edf(root / "RawData" / "Non-Epileptic" / "1.edf", 20 * calm(random, 3, 60, 256))


def helsinki(root, random):
    """Each infant has one seizure of 80 s, on which all three experts agree."""
    marks = {}
    for infant in range(1, 11):
        signals = calm(random, 3, 600, 256)
        onset = random.integers(200, 350)
        seizure(random, signals, 256, onset, 80)
        names = ["EEG Fp1-REF", "EEG F7-REF", "EEG T3-REF"]
        write_edf(root / f"eeg{infant}.edf", 20 * signals, names)
        marks[infant] = np.isin(np.arange(600), range(onset, onset + 80)).astype(int)
    for expert in "ABC":
        table(root / f"annotations_2017_{expert}.csv", marks)


def segments(root, random):
    """Write the layout of Mayo and FNUSA. The pathological segments (category 2) have spikes."""
    rows = []
    for patient in range(1, 9):
        for number, category in enumerate([0, 1, *[2] * 10, *[3] * 20]):
            signal = calm(random, 1, 3, 5000)
            if category == 2:
                spikes(random, signal[0], 5000, np.arange(0, 2.4, 0.5) + random.uniform(0, 0.3, 5))
            rows.append({"segment_id": f"x{patient}{number:02}", "patient_id": patient})
            rows[-1]["category_id"] = category
            root.mkdir(parents=True, exist_ok=True)
            savemat(root / f"{rows[-1]['segment_id']}.mat", {"data": 40 * signal})
    table(root / "segments.csv", rows)


def candidate(random, kind):
    """Return the 0.5 s at 1,000 Hz that are added to the background around a candidate HFO."""
    wave = np.zeros(500)
    if kind == "artifact":
        return 5 * np.hanning(500) * random.standard_normal(500)
    add(wave, 1000, 0.2, 2 * waveforms.burst(random, 1000, random.uniform(100, 140), 0.1))
    if kind == "spike-hfo":
        add(wave, 1000, 0.19, 9 * waveforms.spike(random, 1000)[:310])
    return wave


def omni_recording(random, task, zone):
    """Return a recording's signals and its table of HFOs.

    Each region has a rhythm of its own frequency. All channels have the same number of HFOs, but
    in the onset zone most HFOs come with a spike.
    """
    signals = calm(random, 12, 62, 1000)
    hfos = []
    for number, signal in enumerate(signals):
        rhythm(random, signal, 1000, 12 + 7 * number, 1.0)
        if task == "interictalasleep":
            rhythm(random, signal, 1000, 2, 2.0)
        for time in np.arange(2, 59, 6) + random.integers(3, size=10):
            spike_probability = 0.9 if number in zone else 0.05
            kind = "spike-hfo" if random.random() < spike_probability else "hfo"
            add(signal, 1000, time - 0.25, candidate(random, kind))
            hfos.append(
                {"name": f"A{number + 1}", "start": 1000 * time - 50, "end": 1000 * time + 50}
            )
    if task == "ictal":
        seizure(random, signals, 1000, 0, 62)
    return 40 * signals, pd.DataFrame(hfos).assign(detector="ste")


def omni_ieeg(root, random):
    """Each subject has three recordings, and is seizure-free if the onset zone was resected."""
    people, recordings = [], []
    for number in range(10):
        corpus = ("openieeg", "sourcesink")[number // 2 % 2]
        subject = f"sub-{corpus}S{number}"
        cured = number % 2
        split = "test" if number >= 6 else "train"
        zone, others = np.split(random.permutation(12), [3])
        resected = [*(zone if cured else others[:3]), others[-1]]
        people.append({"participant_id": subject, "dataset": corpus, "outcome": cured})
        channels = {"name": [f"A{n + 1}" for n in range(12)], "good": 1}
        channels["soz"] = np.isin(range(12), zone).astype(int)
        channels["resection"] = np.isin(range(12), resected).astype(int)
        channels["anatomical"] = [f"place{n}" for n in range(12)]
        for task in ("interictalawake", "interictalasleep", "ictal"):
            name = f"{subject}_ses-01_task-{task}"
            folder = Path(subject, "ses-01", "ieeg")
            signals, hfos = omni_recording(random, task, zone)
            write_edf(root / folder / f"{name}_ieeg.edf", signals, channels["name"], 1000)
            table(root / folder / f"{name}_channels.tsv", channels)
            if task != "ictal":
                table(root / "derivatives" / "hfo" / folder / f"{name}_ieeg.csv", hfos)
            row = {"patient_name": subject, "edf_name": f"{name}_ieeg.edf", "dataset": corpus}
            recordings.append(row | {"split": split, "interictal": task != "ictal", "task": task})
        kinds = ["artifact", "hfo", "spike-hfo", "spike-hfo"] * 15
        waves = calm(random, len(kinds), 2, 1000)
        for wave, kind in zip(waves, kinds, strict=True):
            rhythm(random, wave, 1000, random.uniform(12, 89), 1.0)
            add(wave, 1000, 0.75, candidate(random, kind))
        marks = {"hfo_waveforms": list(40 * waves), "edf_file": recordings[-2]["edf_name"]}
        marks["artifact"] = [int(kind != "artifact") for kind in kinds]
        marks["spike"] = [int(kind == "spike-hfo") for kind in kinds]
        folder = root / "derivatives" / "hfo_annotation"
        folder.mkdir(exist_ok=True)
        pd.DataFrame(marks).assign(detector="ste").to_parquet(folder / f"{subject}.parquet")

    table(root / "participants.tsv", people)
    splits = root / "derivatives" / "datasplit"
    listed = pd.DataFrame(recordings)
    table(splits / "final_split.csv", listed.drop(columns="task"))
    anatomy = {"label": channels["anatomical"], "Proposal_2": [f"region {n}" for n in range(12)]}
    anatomy["subcategory"] = [LOBES[n * 5 // 12] for n in range(12)]
    table(splits / "anatomical_mapping.csv", anatomy)
    ictal_rows = listed.rename(columns={"patient_name": "patient", "edf_name": "edf_file"})
    is_ictal = ictal_rows["task"] == "ictal"
    table(splits / "ictal.csv", ictal_rows.assign(label=is_ictal.astype(int)))
    sleep_rows = ictal_rows[ictal_rows["interictal"]]
    is_awake = sleep_rows["task"] == "interictalawake"
    table(splits / "sleep.csv", sleep_rows.assign(label=is_awake.astype(int)))


CORPORA = {
    "sleep-ied": sleep_ied,
    "chbmit": chbmit,
    "cuk-imhans": cuk_imhans,
    "helsinki": helsinki,
    "mayo": segments,
    "fnusa": segments,
    "omni-ieeg": omni_ieeg,
}


def shard_set(root, spec):
    """Write and shard a corpus, unless that is done, and return the shard set's path."""
    corpus = "omni-ieeg" if spec.startswith("omni-ieeg") else spec
    if not (root / corpus).exists():
        CORPORA[corpus](root / corpus, np.random.default_rng(list(corpus.encode())))
    out = root / "shards" / spec
    if not out.exists():
        assert not omni_fm.shard(root / corpus, out, spec=spec, workers=1)["skipped"]
        subjects = pd.read_parquet(out / "subjects.parquet")
        subjects.assign(simulated=True).to_parquet(out / "subjects.parquet")
    return out


if __name__ == "__main__":
    for name in (*CORPORA, "omni-ieeg-hfo", "omni-ieeg-waveforms"):
        print(shard_set(Path(sys.argv[1]), name))
