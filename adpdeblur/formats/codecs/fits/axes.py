"""Which axis of a cube is depth."""

from typing import Any

import numpy as np

from adpdeblur.formats.scenes import Scene

_NOT_DEPTH = ("STOKES", "COMPLEX", "TIME", "UTC", "TAI", "MJD", "CHAN", "COLO", "RGB", "FILTER", "BAND")


def scene_of(header: Any, leading: tuple[int, ...]) -> Scene:
    """`leading` are the sides beyond a plane, with NAXIS3 last. A single one is depth, whatever it is called."""
    sides = {number: side for number, side in enumerate(reversed(leading), 3) if side > 1}
    kinds = {number: str(header.get(f"CTYPE{number}", "")).strip().upper() for number in sides}
    named = [number for number, kind in kinds.items() if kind in ("Z", "DEPTH", "FOCUS")]
    possible = named or [number for number, kind in kinds.items() if not kind.startswith(_NOT_DEPTH)]
    depth = (possible or [*sides, 3])[0]
    guess = f"its header does not say which axis is depth, so NAXIS{depth} was taken; name it with CTYPEn = 'Z'"
    axes = "".join("Z" if number == depth else "T" for number in reversed(sides))
    pages = np.arange(np.prod(leading, dtype=int)).reshape([*sides.values()][::-1])
    return Scene.of(pages, axes, guess=guess if len(sides) > 1 and len(possible) != 1 else "")
