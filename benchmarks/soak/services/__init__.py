"""What the child processes serve. Each module has `make_app()`."""
