"""The ids in spans, logs and metrics."""
