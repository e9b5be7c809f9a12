"""The ``gpialignd`` process: its command line, start and stop, log and systemd notification."""
