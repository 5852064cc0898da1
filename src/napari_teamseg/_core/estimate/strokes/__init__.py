"""Learn the regions from painted strokes. `classify` applies what was learned."""
