"""One poke-measure-correct loop, the sequences that it serves, and the drift models."""
