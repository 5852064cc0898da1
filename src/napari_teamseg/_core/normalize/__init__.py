"""Find the correction that brings an image to a model's exposure, whatever the image shows.

`mixture` proposes a correction from single pixels, `blocks` judges corrections by colour and
texture together, `reference` chooses among them, and `drift` does the same for frames that show
different fields. `search_settings` says how hard to search. `light` follows the light through
the planes and frames of one scene.
"""
