"""Save, load and share model folders.

A *model folder* holds a model's config, its weights, its model card, and the classical baselines
that were fitted beside it. Running a model on signals is the job of ``omni_fm.inference``.
"""
