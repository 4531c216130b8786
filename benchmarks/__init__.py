"""Speed, load and memory. Nothing here is a timed test."""
