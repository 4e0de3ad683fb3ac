"""Read recordings, choose their channels, filter them and cut them into windows.

Plugins may import the names that ``__init__.pyi`` lists. Each is imported on first use, so that
importing this package does not load torch, SciPy or MNE. The modules themselves are internal.

Opening a file
    ``formats`` chooses the reader: ``edf`` (with ``edf_header``), ``mne_formats`` or ``arrays``.
    ``mne_objects`` does the same job for MNE's ``Raw`` and ``Epochs`` in memory.
Deciding what to cut
    ``preprocessing`` defines the settings, and ``prepared`` applies them to one recording. It
    uses ``selection``, ``channel_names``, ``units``, ``montages`` and ``survey``.
Cutting windows
    ``windows`` runs the pipeline: ``chunk_reader`` and ``faults``, then ``filters`` (with
    ``frequency_response`` and ``resampling``), then the montage.
Analysing a signal
    ``detection`` runs a rule-based detector, which may use ``detector_filter`` and ``runs``.
    ``features``, ``entropies`` and ``morlet`` describe windows. ``fingerprints`` finds copies.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
