# A clip is one window. It is too short for a notch, which would ring through most of it.
source:
  name: kaggle
  include: "*ictal_segment_*"  # the test clips have no labels
dataset: kaggle
window: 1
notch: off
keep: saturated  # seizures often clip the signal
