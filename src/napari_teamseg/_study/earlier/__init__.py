"""Reading what versions 0.1 and 0.2 wrote."""
