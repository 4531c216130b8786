import time


def advance(monkeypatch, seconds, clock="time"):
    """Move our clock. PyJWT's own, which a new token meets, stays."""
    now = getattr(time, clock)
    monkeypatch.setattr(time, clock, lambda: now() + seconds)
