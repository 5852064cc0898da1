"""What a study knows, how that is changed, and how it is kept on disk."""
