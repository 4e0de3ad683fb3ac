# For pretraining only: the diagnosis is confounded with the date of the recording.
source: guinea-bissau
dataset: guinea-bissau
