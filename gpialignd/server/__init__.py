"""Sockets, keys, request ids and telemetry. Nothing here decides what may move."""
