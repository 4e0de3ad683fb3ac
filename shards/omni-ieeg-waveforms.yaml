# The annotated HFO candidates, each as it is stored.
extends: omni-ieeg
source: {waveforms: true}
centre_on: [hfo, artifact]
sfreq: 1000
window: 2
notch: off
