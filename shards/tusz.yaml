source: tusz
dataset: tusz
notch: 60
montage: tcp
keep: saturated  # seizures often clip the signal
