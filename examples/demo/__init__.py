"""A user travels through three agents and a tool server, each a process of its own.

client → front (PydanticAI) → planner (A2A) → writer (A2A) → notes (FastMCP)
           └────────────────────────────────────────────────────┘

`services/` is the code to copy. The other modules start it, watch it and report on it.
"""
