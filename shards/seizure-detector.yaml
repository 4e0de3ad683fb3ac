# Windows for the recipe seizure-detector, from any corpus.
window: 4
stride: 2
sfreq: 128  # omni2 reads up to 30 Hz, so more would only cost time
notch: off
montage: auto-bipolar
keep: [saturated]
