"""`python -m dask_hclust`."""

from dask_hclust.cli import main

if __name__ == "__main__":
    main()
