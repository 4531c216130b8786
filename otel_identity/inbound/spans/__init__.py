"""A request's server span and metrics, as OpenTelemetry's own middlewares would make them."""
