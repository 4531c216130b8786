"""What a URL may get. `guard` decides, and each client's integration applies it."""
