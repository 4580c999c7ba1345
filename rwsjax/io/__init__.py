"""The host's edge: files, streams of batches, and Dask."""
