"""Names in a sweep's store. Commands check their files by them, so this loads neither JAX nor Zarr."""

# A store has this folder until it is finished, and then this file at its root.
UNFINISHED, ROOT = "unfinished-jaxcbm-sweep", "zarr.json"
# A variable that stores from before version 0.3.0 lack.
ALWAYS_REPLACE = "always_replace"
