"""The Labels layers that show a result or hold strokes."""
