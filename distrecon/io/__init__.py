"""Scanner files and xarray objects, read as streams of checked volumes."""
