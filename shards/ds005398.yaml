source:
  name: bids
  subjects:
    outcome: {column: Engel_Class1, values: {"1": 1, "0": 0}}
    person: {column: subject, values: {".+": 'ds005398/\g<0>'}}
  recordings:
    state: interictal
    vigilance: asleep
  channels:
    soz: {column: soz, values: {"1": 1, "0": 0}}
    resection: {column: resection, values: {"1": 1, "0": 0}}
    anatomy: {column: label}
    # The column `status` says good for every channel.
    status: {column: bad, values: {"1": bad, "0": good}}
dataset: ds005398
notch: 60  # the sidecars state none
