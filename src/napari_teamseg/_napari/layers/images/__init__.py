"""Image layers and what is drawn on them, as arrays; and image files as layers."""
