"""Sources: any folder of recordings, BIDS, and the public corpora with a layout of their own."""

from omni_fm.extension import Options, Registration, hookimpl
from omni_fm_corpora.options import (
    BidsOptions,
    CorpusOptions,
    FilesOptions,
    HelsinkiOptions,
    OmniOptions,
    SegmentsOptions,
)

OMNI_FM_API = 1

_SOURCES: list[tuple[str, str, str, type[Options]]] = [
    (
        "files",
        "A file or a folder of EDF, BDF, the formats that MNE reads, or bare arrays",
        "files:Files",
        FilesOptions,
    ),
    ("bids", "EEG and iEEG in BIDS, with the facts of their sidecars", "bids:Bids", BidsOptions),
    ("bonn", "The five sets of the Bonn corpus", "bonn:Bonn", CorpusOptions),
    ("bern-barcelona", "Bern-Barcelona's focal and non-focal pairs", "bern:Bern", CorpusOptions),
    ("kaggle", "The UPenn and Mayo Clinic seizure detection clips", "kaggle:Kaggle", CorpusOptions),
    ("chbmit", "CHB-MIT, with the seizures of its summaries", "chbmit:Chbmit", CorpusOptions),
    ("siena", "The Siena corpus, with its seizure lists", "siena:Siena", CorpusOptions),
    ("helsinki", "Helsinki's neonates, with three experts", "helsinki:Helsinki", HelsinkiOptions),
    ("mayo-fnusa", "The 3 s segments of Mayo or of FNUSA", "segments:Segments", SegmentsOptions),
    ("cuk-imhans", "CUK-IMHANS, with its discharges", "cuk:Cuk", CorpusOptions),
    ("mni-atlas", "The MNI Open iEEG Atlas, by patient", "mni_atlas:MniAtlas", CorpusOptions),
    (
        "guinea-bissau",
        "Resting EEG from Guinea-Bissau",
        "guinea_bissau:GuineaBissau",
        CorpusOptions,
    ),
    ("tusz", "Temple's seizure corpus, with its split", "temple:Tusz", CorpusOptions),
    ("tuep", "Temple's epilepsy corpus, with the diagnosis", "temple:Tuep", CorpusOptions),
    ("sleep-ied", "The sleep iEEG corpus, with its discharges", "sleep_ied:SleepIed", BidsOptions),
    ("ds003555-hfo", "The runs of ds003555 that have HFO marks", "ds003555:Runs", BidsOptions),
    ("omni-ieeg", "Omni-iEEG, with its splits, anatomy and HFOs", "omni_ieeg:source", OmniOptions),
]


@hookimpl
def omni_fm_sources() -> list[Registration]:
    return [
        Registration(name, summary, f"omni_fm_corpora.{factory}", options)
        for name, summary, factory, options in _SOURCES
    ]
