"""Load, faults and memory, on loopback: `make soak`, or `make soak ARGS=--short`."""
