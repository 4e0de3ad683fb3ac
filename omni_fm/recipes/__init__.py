"""Recipes and shard specs: YAML files that extend each other, with overrides on top."""
