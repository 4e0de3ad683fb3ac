source:
  name: bids
  subjects:
    outcome: {column: outcome, values: {S: 1, F: 0, NR: null}}
    person: {column: subject, values: {".+": 'ds004100/\g<0>'}}
  recordings:
    state: {column: task, values: {ictal: ictal, interictal: interictal}}
  channels:
    soz: {column: status_description, values: {".*soz.*": 1}, rest: 0}
    resection: {column: status_description, values: {".*resect.*": 1}, rest: 0}
  events:
    - {label: seizure, match: sz onset, until: sz offset}
dataset: ds004100
keep: saturated  # seizures often clip the signal
