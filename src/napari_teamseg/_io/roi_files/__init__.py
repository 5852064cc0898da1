"""Read ROIs from the files of QuPath and ImageJ, and from label images."""
