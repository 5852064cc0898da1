"""Image files in; tables, labels, outlines and pictures out."""
