"""Images too large for memory: label them tile by tile with Dask, and stream the labels to disk."""
