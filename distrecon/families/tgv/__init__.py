"""Diffusion propagators from k-space or images, under total generalized variation in five dimensions."""
