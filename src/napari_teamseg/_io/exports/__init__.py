"""Write a result to files: its labels, its outlines and its overlay."""
