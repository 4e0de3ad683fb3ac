source:
  name: bids
  subjects:
    outcome: {column: outcome, values: {S: 1, F: 0, NR: null}}
    person: {column: subject, values: {".+": 'ds003029/\g<0>'}}
  recordings:
    state: {column: task, values: {ictal: ictal, "interictal.*": interictal}}
  events:
    # The marks are free text. Clinical signs come later than the EEG's, and are not used.
    - label: seizure
      match: '(?!.*\bclin).*(\bonset\b|\b(sz|seizure) start|^sz event|electrographic ons).*'
      until: '(?!.*\bclin).*(\boffset\b|\b(sz|seizure|electrographic) end).*'
dataset: ds003029
keep: saturated  # seizures often clip the signal
