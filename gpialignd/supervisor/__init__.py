"""The state machine, with its queue, lease and tracking. It alone decides what may move."""
