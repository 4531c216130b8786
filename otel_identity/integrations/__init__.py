"""The integrations: one module or package for each supported library.

If an integration has an extra of the same name, the names in its `__all__` are public. Everything
else is private. `_catalog.py` says when each integration is loaded.
"""
