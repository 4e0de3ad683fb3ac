"""Help the authors of plugins: write a package to start from, and check a plugin's contract."""
