"""Many images, one model, one folder. Scripts, the command and the docks all work through it."""
