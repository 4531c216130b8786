"""Runnable programs. Run each from the repository's root, with `python -m examples.<name>`."""
