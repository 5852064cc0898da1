"""Find the regions of an image, and the share of each, with no training."""
