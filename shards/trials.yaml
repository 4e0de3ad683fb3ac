# The trials of multi-space alignment: all channels together, for 1 s, from 0.5 to 50 Hz.
# That band fits into 128 Hz. The notch is at the recording's own line frequency.
multichannel: true
window: 1
stride: 1
sfreq: 128
highpass: 0.5
lowpass: 50
