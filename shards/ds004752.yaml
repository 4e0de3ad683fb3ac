source:
  name: bids
  subjects:
    person: {column: subject, values: {".+": 'ds004752/\g<0>'}}
  recordings:
    vigilance: awake
    order: {column: session}
  channels:
    anatomy: {column: AnatomicalLocation, values: {no_label_found: null, ".+": '\g<0>'}}
  events:
    - {label: artifact, column: Artifact, match: "1"}
    - {label: trial, match: ".+"}
dataset: ds004752
window: 3  # also on the scalp, because a trial lasts only 8 s
