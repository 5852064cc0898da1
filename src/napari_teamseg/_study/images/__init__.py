"""A study's images: which they are, how they are read, and what is drawn on them."""
