"""How an identity enters and leaves a process."""
