"""Runs and set points in SQLite, frames in FITS."""
