"""Read any array as checked patches of pixels.

`source.Source` wraps an array with its axes, mask, hints and pixel size. `prepare` then finds
what holds for the whole image, such as its glass and its illumination. `Source.read` returns one
box as a `patch.Patch`, and `sampling` chooses the patches that a model is fitted on.
"""
