"""The page in the browser: a thin client of the same jobs as the command line."""
