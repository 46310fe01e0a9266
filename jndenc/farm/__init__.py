"""Batches on a Dask cluster. Only `cluster` imports Dask, the extra `farm`."""
