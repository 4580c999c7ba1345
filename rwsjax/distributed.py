"""Fitting data that are spread over a cluster."""

from .io.dask_frames import fit

__all__ = ["fit"]
