"""Diffusion spectrum imaging, after Bilgic et al. docs/dsi.md describes the methods."""
