"""Register the sources: plain folders, BIDS datasets, and public corpora with their own layout.

A source is a plugin that finds the recordings in a file or folder and opens them. It returns each
signal with its events and its facts, which are the named values that describe a subject, a
recording or a channel (such as ``age`` or ``soz``). docs/corpora.md describes each corpus.

The sources are named by strings, so listing them imports neither NumPy nor MNE.
"""

from omni_fm.extension import Registration, hookimpl
from omni_fm_corpora.options import (
    BidsOptions,
    CorpusOptions,
    FilesOptions,
    HelsinkiOptions,
    OmniOptions,
    SegmentsOptions,
)

OMNI_FM_API = 1


@hookimpl
def omni_fm_sources() -> list[Registration]:
    """List the sources that this plugin offers."""
    return [
        Registration(
            name="files",
            summary="A file or a folder of EDF, BDF, the formats that MNE reads, or bare arrays",
            factory="omni_fm_corpora.files:Files",
            options=FilesOptions,
        ),
        Registration(
            name="bids",
            summary="EEG and iEEG in BIDS, with the facts of their sidecars",
            factory="omni_fm_corpora.bids:Bids",
            options=BidsOptions,
        ),
        Registration(
            name="bonn",
            summary="The five sets of the Bonn corpus",
            factory="omni_fm_corpora.bonn:Bonn",
            options=CorpusOptions,
        ),
        Registration(
            name="bern-barcelona",
            summary="Bern-Barcelona's focal and non-focal pairs",
            factory="omni_fm_corpora.bern:Bern",
            options=CorpusOptions,
        ),
        Registration(
            name="kaggle",
            summary="The UPenn and Mayo Clinic seizure detection clips",
            factory="omni_fm_corpora.kaggle:Kaggle",
            options=CorpusOptions,
        ),
        Registration(
            name="chbmit",
            summary="CHB-MIT, with the seizures of its summaries",
            factory="omni_fm_corpora.chbmit:Chbmit",
            options=CorpusOptions,
        ),
        Registration(
            name="siena",
            summary="The Siena corpus, with its seizure lists",
            factory="omni_fm_corpora.siena:Siena",
            options=CorpusOptions,
        ),
        Registration(
            name="helsinki",
            summary="Helsinki's neonates, with three experts",
            factory="omni_fm_corpora.helsinki:Helsinki",
            options=HelsinkiOptions,
        ),
        Registration(
            name="mayo-fnusa",
            summary="The 3 s segments of Mayo or of FNUSA",
            factory="omni_fm_corpora.segments:Segments",
            options=SegmentsOptions,
        ),
        Registration(
            name="cuk-imhans",
            summary="CUK-IMHANS, with its discharges",
            factory="omni_fm_corpora.cuk:Cuk",
            options=CorpusOptions,
        ),
        Registration(
            name="mni-atlas",
            summary="The MNI Open iEEG Atlas, by patient",
            factory="omni_fm_corpora.mni_atlas:MniAtlas",
            options=CorpusOptions,
        ),
        Registration(
            name="guinea-bissau",
            summary="Resting EEG from Guinea-Bissau",
            factory="omni_fm_corpora.guinea_bissau:GuineaBissau",
            options=CorpusOptions,
        ),
        Registration(
            name="tusz",
            summary="Temple's seizure corpus, with its split",
            factory="omni_fm_corpora.temple:Tusz",
            options=CorpusOptions,
        ),
        Registration(
            name="tuep",
            summary="Temple's epilepsy corpus, with the diagnosis",
            factory="omni_fm_corpora.temple:Tuep",
            options=CorpusOptions,
        ),
        Registration(
            name="sleep-ied",
            summary="The sleep iEEG corpus, with its discharges",
            factory="omni_fm_corpora.sleep_ied:SleepIed",
            options=BidsOptions,
        ),
        Registration(
            name="ds003555-hfo",
            summary="The runs of ds003555 that have HFO marks",
            factory="omni_fm_corpora.ds003555:HfoRuns",
            options=BidsOptions,
        ),
        Registration(
            name="omni-ieeg",
            summary="Omni-iEEG, with its splits, anatomy and HFOs",
            factory="omni_fm_corpora.omni_source:build_source",
            options=OmniOptions,
        ),
    ]
