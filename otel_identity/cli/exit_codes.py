"""The command's exit codes."""

DONE, REFUSED, UNUSABLE = 0, 1, 2
