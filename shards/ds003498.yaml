source:
  name: bids
  subjects:
    outcome: {column: outcome, values: {S: 1, F: 0, NR: null}}
    person: {column: subject, values: {".+": 'ds003498/\g<0>'}}
  recordings:
    state: interictal
    vigilance: asleep
    order: {column: run}
  events:
    - {label: hfo, match: "ripple_(?P<channel>.+)", facts: {band: ripple, detector: morphology}}
    - {label: hfo, match: "fr_(?P<channel>.+)", facts: {band: fast-ripple, detector: morphology}}
    - {label: hfo, match: "frandr_(?P<channel>.+)", facts: {band: both, detector: morphology}}
dataset: ds003498
montage: bipolar  # the HFOs are marked on pairs
