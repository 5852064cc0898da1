"""What the plugin adds to napari's menus: the reader, the writers and the sample data."""
