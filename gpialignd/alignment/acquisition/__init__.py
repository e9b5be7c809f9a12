"""Taking frames: the light path, the exposure, darks and the patterns on the DM."""
