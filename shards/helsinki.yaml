source: helsinki
dataset: helsinki
notch: 50
montage: double-banana
keep: saturated  # seizures often clip the signal
