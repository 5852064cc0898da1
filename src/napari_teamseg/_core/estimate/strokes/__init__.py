"""Learn the regions from what the user has shown: strokes, and answers at sample points."""
