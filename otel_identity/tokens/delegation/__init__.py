"""The chain of services between a user and us. docs/guides/delegation.md has the rules."""
