# A folder for each subject, beside a table of events that you write. See docs/corpora.md.
source:
  name: files
  subject: folder
  sfreq: 256  # of the text files
  include: "*/*"  # the table is not one of them
dataset: freiburg
modality: ieeg
tables: {events: events.csv}
keep: saturated  # seizures often clip the signal
