source: chbmit
dataset: chbmit
notch: 60
# The second T8-P8 repeats the first, and LUE-RAE is no place on the scalp.
exclude: ["T8-P8#2", LUE-RAE]
keep: saturated  # seizures often clip the signal
