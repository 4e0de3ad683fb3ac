# A window around each HFO that Omni-iEEG's detectors found, shaped like its annotated waveforms.
extends: omni-ieeg
centre_on: hfo
sfreq: 1000
window: 2
