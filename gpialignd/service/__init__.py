"""The daemon: run queue and state, ZeroMQ server, telemetry and systemd notification."""
