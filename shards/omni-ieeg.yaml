source:
  name: omni-ieeg
  subjects:
    outcome: {column: outcome, values: {"1": 1, "0": 0, "-1": null}}
    person:
      column: subject
      values:
        "sub-openieeg(.+)": 'ds005398/sub-\1'
        "sub-zurich(.+)": 'ds003498/sub-\1'
        "sub-hup(.+)": 'ds004100/sub-\1'
        sub-sourcesinkpt1: ds003029/sub-pt01
        "sub-sourcesink((pt|jh|umf)[0-9]+)": 'ds003029/sub-\1'
        "sub-sourcesink(.+)": 'ds003876/sub-\1'
        ".+": 'omni-ieeg/\g<0>'
  recordings:
    state:
      column: [session, task]
      values: {".* ictal": ictal, ".*(interictal|sleep).*": interictal}
    vigilance:
      column: [session, task]
      values: {".*awake.*": awake, ".*sleep.*": asleep, ".+": null}
  channels:
    soz: {column: soz, values: {"1": 1, "0": 0, "-1": null}}
    resection: {column: resection, values: {"1": 1, "0": 0, "-1": null}}
    anatomy: {column: anatomical, values: {"-1": null, ".+": '\g<0>'}}
    status: {column: good, values: {"1|true": good, "0|false": bad, "-1": null}}
dataset: omni-ieeg
