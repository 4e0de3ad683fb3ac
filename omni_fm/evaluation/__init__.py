"""Label windows with a task, guard against leakage, and score predictions.

An *item* is what a task scores as one: a window, a channel, a recording or a subject. A *method* is
the model or one of its baselines. ``omni_fm.splits`` decides which windows are tested on.
"""
