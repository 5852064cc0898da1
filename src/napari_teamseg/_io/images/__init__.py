"""Read image files: their pixels, lazily, with the axes and the pixel size that they declare."""
