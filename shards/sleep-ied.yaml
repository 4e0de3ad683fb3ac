source:
  name: sleep-ied
  subjects:
    person: {column: subject, values: {".+": 'sleep-ied/\g<0>'}}
  recordings:
    state: interictal
    vigilance: asleep
  channels:
    soz: {column: soz_region, values: {"1|yes|true": 1, "0|no|false": 0}}
dataset: sleep-ied
