"""A laboratory coronagraph that is not GPI."""
