# The whole recordings, which have no marks. The HFOs are in ds003555-hfo.
source:
  name: bids
  subjects:
    person: {column: subject, values: {".+": 'ds003555/\g<0>'}}
dataset: ds003555
