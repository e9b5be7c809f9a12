"""Closed-loop alignment for the Gemini Planet Imager and coronagraphs like it."""
