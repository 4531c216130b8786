"""Which credentials each URL gets. `guard` decides, and each client's integration applies it."""
