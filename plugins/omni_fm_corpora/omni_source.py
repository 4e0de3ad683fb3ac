"""Choose between the two sources that read Omni-iEEG.

A source is a plugin that lists a corpus's recordings and opens them. Its options come from the
shard spec, the YAML file that says how recordings become windows.
"""

from pathlib import Path

from omni_fm.extension import Source
from omni_fm_corpora.omni_ieeg import OmniIeeg
from omni_fm_corpora.omni_waveforms import OmniWaveforms
from omni_fm_corpora.options import OmniOptions


def build_source(options: OmniOptions, input: Path) -> Source:
    """Build the source ``omni-ieeg``.

    Parameters
    ----------
    options : OmniOptions
        The keys under ``source`` in the shard spec.
    input : Path
        The corpus's folder, or a part of it.

    Returns
    -------
    Source
        It reads the annotated waveforms if ``options.waveforms`` is set, and otherwise the whole
        recordings.
    """
    if options.waveforms:
        return OmniWaveforms(options, input)
    return OmniIeeg(options, input)
