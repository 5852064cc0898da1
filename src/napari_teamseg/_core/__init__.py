"""Arrays in, arrays out: input, quantize, moments, estimate, refine, cut, measure."""
