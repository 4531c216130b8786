"""The demo, through a real Collector and a real Jaeger."""
