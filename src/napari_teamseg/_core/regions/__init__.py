"""The refined estimator: find the regions of a sample, at the scale that suits it."""
