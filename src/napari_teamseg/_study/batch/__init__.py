"""A study that is made in one go, as the command makes one."""
