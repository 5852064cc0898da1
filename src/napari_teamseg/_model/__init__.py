"""A model as plain data: the fit, its regions and the images that it was fitted on."""
