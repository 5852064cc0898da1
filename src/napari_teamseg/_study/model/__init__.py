"""A study's model and its regions."""
