"""Everything that needs napari or Qt: widgets, the layer adapter, sample data and writers."""
