# The runs of deep sleep that were searched for ripples, at a rate that keeps them.
source:
  name: ds003555-hfo
  subjects:
    person: {column: subject, values: {".+": 'ds003555/\g<0>'}}
  recordings:
    vigilance: asleep
    order: {column: run}
  events:
    - label: hfo
      column: EvPassRejection
      match: "1|true"
      facts: {band: ripple, detector: zurich}
    - {label: artifact, column: EvPassRejection, match: "0|false", facts: {detector: zurich}}
dataset: ds003555
sfreq: 1024
window: 3
notch: 50
