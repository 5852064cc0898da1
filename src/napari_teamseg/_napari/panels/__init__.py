"""The parts of the docks, one for each step of the work. `docks` puts them together."""
