"""The configuration file: reading it as people type it, and checking it whole."""
