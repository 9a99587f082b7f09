"""Files in, files out. Each command has a file here; `restore` serves both `deblur` and `semiblind`."""
