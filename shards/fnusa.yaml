# There is no notch, because power-line noise is one of the classes.
source:
  name: mayo-fnusa
  subjects:
    person: {column: subject, values: {".+": 'fnusa/\g<0>'}}
dataset: fnusa
notch: off
