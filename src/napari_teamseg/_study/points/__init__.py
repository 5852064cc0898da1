"""The sample points of a check, and an observer's answers."""
