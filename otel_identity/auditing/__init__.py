"""Audit records: who did what, and how it ended."""
