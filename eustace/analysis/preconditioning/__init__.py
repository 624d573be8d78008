"""An approximate inverse of H: a sum of blocks that each know the local field."""
