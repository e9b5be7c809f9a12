"""Pictures, drawn with matplotlib's object API: no pyplot, so no display and no global state."""
