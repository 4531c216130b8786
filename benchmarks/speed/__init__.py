"""Each piece of work beside its stock counterpart, in one run.

See docs/internals/performance.md.
"""
