"""Runs jobs on Dask and keeps them in Zarr. It knows chunks and workers, and nothing of MRI."""
