"""The ``gpialign`` command. Each module adds its own subcommands."""
