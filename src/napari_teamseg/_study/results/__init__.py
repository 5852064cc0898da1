"""One image's labels in a study: making them, counting them, and their files."""
