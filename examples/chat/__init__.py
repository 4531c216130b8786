"""A chat page that signs the user in only when a tool needs it. README.md is its manual.

browser → chat → front → planner → writer → notes
   └────────┴─→ an OpenID Connect provider
"""
