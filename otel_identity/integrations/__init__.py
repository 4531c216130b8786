"""One module or folder for each library: all that we do to it, and all that we know about it.

Those that have an extra of the same name are public, as far as their `__all__` goes. The rest are
private. `_catalog.py` says which is loaded when.
"""
