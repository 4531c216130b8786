"""Identify the caller of a request. Code specific to ASGI or WSGI is in the subpackages."""
