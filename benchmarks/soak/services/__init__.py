"""What the child processes serve. Each has `make_app()`, or `serve(fd)` for its own server."""
