# The trials of multi-space alignment, with the paper's filters and rate.
extends: kaggle
multichannel: true
window: 1
stride: 1
sfreq: 400
notch: 50
highpass: 0.5
lowpass: 50
keep: []  # clipped trials are dropped, as in the spec `trials`
