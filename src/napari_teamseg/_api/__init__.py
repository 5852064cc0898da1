"""The public functions and classes, and the pipeline that the docks and the command share."""
