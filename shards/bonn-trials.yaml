# The three intracranial sets, as trials for multi-space alignment.
extends: trials
source: bonn
dataset: bonn
modality: ieeg
notch: 50
