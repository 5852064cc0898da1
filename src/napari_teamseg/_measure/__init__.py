"""From labels to numbers: pixel counts, shares, mean intensities, and the check by points."""
