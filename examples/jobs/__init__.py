"""Jobs that outlive their worker and their tokens. Run `make demo-jobs`."""
