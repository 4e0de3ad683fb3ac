# The lobe of an intracranial channel, on --spec mni-atlas. A channel is scored once in each
# recording, by the mean probability of its windows.
extends: custom
task:
  name: column
  table: channels
  column: lobe
  classes: [Frontal, Temporal, Parietal, Occipital, Insula]
  unit: trace
