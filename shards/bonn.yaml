# Every record goes to one rate, scalp or not, so that the rate does not give the class away.
source: bonn
dataset: bonn
sfreq: 256
window: 12
stride: 0.375
notch: off
