"""The sample points of a check with an observer's answers, and tables of those that teach."""
