"""The most regions, colours and channels that a model may have."""

MAX_REGIONS = 32  # the cut's time and memory grow with the regions; users bring 2 to 10
MAX_COLORS = 1024  # a sample cannot fill a larger table of pairs of codes
MAX_CHANNELS = 64  # above the 40 to 60 markers of mass cytometry
