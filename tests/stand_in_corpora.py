"""Write generated files in the layouts of the MNI atlas, Guinea-Bissau and some plain corpora."""

import gzip
import shutil
import zlib

import numpy as np
from scipy.io import savemat

from builders import noise, tone, write_edf

STAGE_FOLDERS = {"W": "Wakefulness", "N": "N2", "D": "N3", "R": "REM"}
LOBES = ["Frontal", "Temporal", "Parietal", "Occipital", "Insula"]
HEADSET = ["AF3", "AF4", "F3", "F4", "F7", "F8", "FC5", "FC6", "O1", "O2", "P7", "P8", "T7", "T8"]
BANANA = [
    *("FP1-F7", "F7-T7", "T7-P7", "P7-O1", "FP1-F3", "F3-C3", "C3-P3", "P3-O1", "FP2-F4"),
    *("F4-C4", "C4-P4", "P4-O2", "FP2-F8", "F8-T8", "T8-P8", "P8-O2", "FZ-CZ", "CZ-PZ"),
]
SITES = sorted({site for pair in BANANA for site in pair.split("-")})


def atlas_trace(name, pieces):
    """Return 68 s at 200 Hz: zero outside ``pieces``, with a tone for the stage and the region."""
    signal = noise(68, 200, 1, seed=zlib.crc32(name.encode()))[0]
    signal += tone(3 + 4 * "WNDR".index(name[-1]), 68, 200, 40)
    signal += tone(20 + 6 * int(name[-2]), 68, 200, 40)
    trace = np.zeros_like(signal)
    for start, end in pieces:
        kept = slice(round(start * 200), round(end * 200))
        trace[kept] = signal[kept]
    return np.round(trace, 1)


def mni_atlas(root, patients=(1, 2, 3), stages="WNDR", regions=2, pieces=lambda name: [(0, 60)]):
    """Give each patient one channel in each region, such as ``GD002L1`` in region 1."""
    channels = ["Channel name,Electrode type,Patient,Hemisphere,Region,x,y,z"]
    for region in range(1, regions + 1):
        names = [f"GD{patient:03}L{region}" for patient in patients]
        for name, patient in zip(names, patients, strict=True):
            channels.append(f"'{name}','{'GD'[patient % 2]}',{patient},'L',{region},-56,-37.5,2")
        for letter in stages:
            stored = [name + letter for name in names]
            path = root / f"{STAGE_FOLDERS[letter]}_AllRegions" / f"Gyrus {region}_{letter}.edf"
            write_edf(path, [atlas_trace(name, pieces(name)) for name in stored], stored, 200)
    tables = {
        "Channel": channels,
        "Region": ["Region #,Region name,Lobe"]
        + [f"{number},'Gyrus {number}',{lobe}" for number, lobe in enumerate(LOBES, 1)],
        "Patient": ["ID,Gender,Age at time of study"] + [f"{n},F,{20 + n}" for n in patients],
    }
    (root / "Information").mkdir(exist_ok=True)
    for name, lines in tables.items():
        (root / "Information" / f"{name}Information.csv").write_text("\n".join(lines) + "\n")
    return root


def headset_signal(subject):
    return 4200 + noise(13, 128, len(HEADSET), seed=subject)


def guinea_bissau(root):
    folder = root / "EEGs_Guinea-Bissau"
    folder.mkdir(parents=True)
    for subject in (1, 2):
        lines = [",".join(f'"{name}"' for name in ["", *HEADSET, "COUNTER", "GYROX", "CQ_F7"])]
        for number, row in enumerate(headset_signal(subject).T, 1):
            lines.append(",".join([f'"{number}"', *map(str, row), f"{number % 129},1587,4"]))
        (folder / f"signal-{subject}.csv.gz").write_bytes(gzip.compress("\n".join(lines).encode()))
    (root / "metadata_guineabissau.csv").write_text(
        "subject.id,Group,Eyes.condition,Remarks,recordedPeriod,startTime\n"
        "1,Epilepsy,closed-then-open,came with a cousin,13,03-02-2001 14:33\n"
        "2,Control,open-then-closed,NA,13,04-02-2001 09:10\n"
    )
    return root


def chbmit_clips(root):
    """Write one signal three ways: as 18 bipolar pairs, against CS2, and with bare site names."""
    signals = noise(8, 256, len(SITES))
    by_site = dict(zip(SITES, signals, strict=True))
    pairs = [np.subtract(*(by_site[site] for site in pair.split("-"))) for pair in BANANA]
    write_edf(root / "seizures/pairs.edf", pairs, BANANA)
    write_edf(root / "seizures/cs2.edf", signals, [f"{site}-CS2" for site in SITES])
    write_edf(root / "normal/bare.edf", signals, [site.replace("O1", "01") for site in SITES])
    (root / "recordings.csv").write_text(
        "recording,subject\nseizures/pairs.edf,chb01\nseizures/cs2.edf,chb12\nnormal/bare.edf,chb12"
    )
    (root / "events.csv").write_text("recording,onset,end,label\nseizures/pairs.edf,0,8,seizure")
    return root


def mumtaz(root):
    names = ["EEG Fp1-LE", "EEG Cz-LE", "EEG A2-A1", "EEG 23A-23R", "EEG 24A-24R"]
    for seed, name in enumerate(["123_HS15EO", "HS15EC", "HS27EC", "MDDS15EC"]):
        write_edf(root / f"{name}.edf", noise(12, 256, len(names), seed), names)
    shutil.copy(root / "HS27EC.edf", root / "HS30EC.edf")
    return root


def _mat_files(root, names, seconds, sfreq, channels):
    for seed, name in enumerate(names):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        savemat(root / f"{name}.mat", {"signal": noise(seconds, sfreq, channels, seed).T})
    return root


def adhd(root):
    return _mat_files(root, ["ADHD/v1p", "Control/v41p"], 12, 128, 19)


def delhi(root):
    return _mat_files(root, ["ictal/ictal1", "preictal/preictal1"], 5.12, 200, 1)


def scalp_seizure(root):
    write_edf(root / "seizure.edf", noise(12, 100), sfreq=100)
    (root / "events.csv").write_text("recording,onset,duration,label\nseizure,6,6,seizure")
    return root


# By the names that the docs give their folders.
STAND_INS = {
    "mni-atlas": lambda root: mni_atlas(root, range(1, 7), regions=5),
    "guinea-bissau": guinea_bissau,
    "chbmit-clips": chbmit_clips,
    "mumtaz": mumtaz,
    "adhd": adhd,
    "delhi": delhi,
    "scalp-seizure": scalp_seizure,
}
