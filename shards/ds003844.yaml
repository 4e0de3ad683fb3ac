source:
  name: bids
  subjects:
    person: {column: subject, values: {".+": 'ds003844/\g<0>'}}
  recordings:
    # 1 is before the resection, and the last is after it.
    order: {column: session, values: {"SITUATION([0-9]+).*": '\1'}}
  channels:
    resection: {column: resected, values: {"yes": 1, "no": 0}}
  events:
    - {label: artifact, match: artefact, channel: electrodes_involved}
    - {label: odd behavior, match: odd behavior, channel: electrodes_involved}
dataset: ds003844
