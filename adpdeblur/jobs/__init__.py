"""Files in, files out: result paths, batches and the metrics record."""
