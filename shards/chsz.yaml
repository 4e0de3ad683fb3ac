# A folder for each subject, beside a table of events that you write. See docs/corpora.md.
source: {name: files, subject: folder}
dataset: chsz
modality: scalp
tables: {events: events.csv}
keep: saturated  # seizures often clip the signal
