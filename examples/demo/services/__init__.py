"""The four services. Each module has an ASGI `app` that any server can run."""
