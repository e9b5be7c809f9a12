"""Random histories of commands and mishaps, with the daemon held to the truth after every step."""
