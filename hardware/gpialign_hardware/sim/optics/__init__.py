"""The masks, the deformable mirror and the propagation of light between them."""
