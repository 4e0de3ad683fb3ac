# The sleep stage of each window of one intracranial channel, on --spec mni-atlas.
extends: custom
task:
  name: column
  table: recordings
  column: stage
  classes: [wake, N2, N3, REM]
