"""The tables about all of a study's images."""
