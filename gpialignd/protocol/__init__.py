"""The messages, defined once for the server, the client and the docs."""
