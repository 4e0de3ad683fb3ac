"""Model folders: saving, strict loading, and running a model on windows."""
