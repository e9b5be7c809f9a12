"""The operator console: a web page, and the server that connects it to a daemon's client."""
