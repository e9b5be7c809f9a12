"""Arrays in, frozen measurements out: no files and no devices, so it works in a notebook."""
