"""Finding what a configuration leaves out, by measuring the bench."""
