"""A study's images, strokes and results as napari layers, and back."""
