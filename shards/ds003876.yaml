source:
  name: bids
  subjects:
    outcome: {column: outcome, values: {S: 1, F: 0, NR: null}}
    person:
      column: subject
      values:
        sub-pt1: ds003029/sub-pt01
        "sub-(pt|jh|umf)[0-9]+": 'ds003029/\g<0>'
        ".+": 'ds003876/\g<0>'
  recordings:
    state: interictal
    vigilance: {column: task, values: {".*awake": awake, ".*asleep": asleep, interictal: null}}
  channels:
    soz: {column: soz, values: {"yes": 1}, rest: 0}
    resection: {column: rz, values: {"yes": 1}, rest: 0}
    # The tables of these subjects list scalp electrodes as good depth contacts.
    status:
      column: [subject, name]
      values: {"sub-PY.+ (FP[12]|F[3478Z]|[CP][34Z]|T[1-6]|O[12])": bad, ".+": null}
dataset: ds003876
