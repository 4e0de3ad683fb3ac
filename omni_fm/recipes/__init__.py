"""Load and define recipes and shard specs, which are the YAML files that hold a command's settings.

``yaml_text`` parses the YAML, ``layers`` merges a file with the files that it extends and with the
user's overrides, and ``schemas`` defines the keys of each kind of recipe.
"""
