"""Annual records for reconstructions: instruments, proxies and forcings."""
