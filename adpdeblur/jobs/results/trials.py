"""A trial with `--region` must not take the place of the whole picture's result."""

from dataclasses import replace

from adpdeblur.jobs.results.names import ResultPaths

_LABEL = "-region"


def beside_whole_result(paths: ResultPaths, may_replace: bool) -> tuple[ResultPaths, list[str]]:
    """With the warnings."""
    earlier = paths.earlier_record()
    if earlier is None or earlier["settings"].get("region"):
        return paths, []
    whole = paths.folder / earlier["files"][0]
    if may_replace:
        return paths, [f"this region replaces the whole picture's result, {whole}"]
    return replace(paths, stem=paths.stem + _LABEL), [f"{whole} holds the whole picture, and was not replaced"]
