"""FITS files: reading them as instruments write them, and the GPI pipeline's keywords."""
