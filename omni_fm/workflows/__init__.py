"""One module per command. Each composes the other parts, and is a function of ``omni_fm``."""
