# There is no notch, because power-line noise is one of the classes.
source:
  name: mayo-fnusa
  subjects:
    person: {column: subject, values: {".+": 'mayo/\g<0>'}}
    # The corpus has no split of its own. This is EpiNT's.
    split: {column: subject, values: {"1|3|4": test, ".+": train}}
dataset: mayo
notch: off
