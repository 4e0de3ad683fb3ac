# The atlas is stored at 200 Hz, in pieces as short as a few seconds.
source: mni-atlas
dataset: mni-atlas
sfreq: 256
window: 6
notch: off
