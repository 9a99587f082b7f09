"""`adpdeblur view`: a page in the browser, to sort, try and export pictures.

The server owns all that is known and chosen, and the page in `static/` only shows it. `server` maps requests to a
`session`, which holds the `shoot` (the files, and their results on disk), each picture's `state`, the `previews` and
the `export`. `planes` and `blurs` turn arrays into what a browser can show.
"""
