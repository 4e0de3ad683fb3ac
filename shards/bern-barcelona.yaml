# A notch on only some pairs could give the class away.
source: bern-barcelona
dataset: bern-barcelona
notch: off
