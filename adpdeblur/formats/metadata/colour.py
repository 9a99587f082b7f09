"""Colours that a file states by a tag instead of an ICC profile, and a profile that says the same."""

import struct
from dataclasses import dataclass

import numpy as np

from adpdeblur.formats.srgb import decode_srgb

# x and y of white, red, green and blue. The codes are those of ITU-T H.273, which PNG, HEIC and AVIF share.
_D65 = (0.3127, 0.3290)
_P3 = (0.680, 0.320, 0.265, 0.690, 0.150, 0.060)
SRGB_CHROMATICITIES = (*_D65, 0.640, 0.330, 0.300, 0.600, 0.150, 0.060)
_PRIMARIES = {
    4: ("NTSC", (0.310, 0.316, 0.670, 0.330, 0.210, 0.710, 0.140, 0.080)),
    8: ("Film", (0.310, 0.316, 0.681, 0.319, 0.243, 0.692, 0.145, 0.049)),
    9: ("BT.2020", (*_D65, 0.708, 0.292, 0.170, 0.797, 0.131, 0.046)),
    10: ("XYZ", (1 / 3, 1 / 3, 1, 0, 0, 1, 0, 0)),
    11: ("DCI-P3", (0.314, 0.351, *_P3)),
    12: ("Display P3", (*_D65, *_P3)),
}
_BT709, _UNSPECIFIED, _SRGB, _PQ, _HLG = 1, 2, 13, 16, 18
_GAMMAS = {4: 2.2, 5: 2.8, 8: 1.0, 17: 2.6}  # viewers show the other curves of ordinary video as sRGB's
_CURVE_POINTS = 4096


@dataclass(frozen=True)
class ColourTag:
    name: str
    chromaticities: tuple[float, ...]
    gamma: float | None = None  # if the curve is a power
    codes: tuple[int, int] | None = None  # of the primaries and the curve

    @classmethod
    def of_codes(cls, primaries: int, transfer: int) -> "ColourTag | None":
        """None for what a viewer assumes anyway."""
        if primaries not in _PRIMARIES and transfer not in (*_GAMMAS, _PQ, _HLG):
            return None
        name, chromaticities = _PRIMARIES.get(primaries, ("BT.709", SRGB_CHROMATICITIES))
        name += {_PQ: " PQ", _HLG: " HLG"}.get(transfer, "")
        codes = (_BT709 if primaries == _UNSPECIFIED else primaries, _SRGB if transfer == _UNSPECIFIED else transfer)
        return cls(name, chromaticities, _GAMMAS.get(transfer), codes)

    @property
    def is_hdr(self) -> bool:
        return self.codes is not None and self.codes[1] in (_PQ, _HLG)

    def profile(self, is_grey: bool = False) -> bytes:
        """It holds the codes too, by which a viewer that knows HDR shows it. Others get the highlights rolled off."""
        import imagecodecs

        curve = self._light(np.linspace(0, 1, _CURVE_POINTS)).astype(np.float32)
        white, primaries = self.chromaticities[:2], None if is_grey else self.chromaticities[2:]
        plain = imagecodecs.cms_profile(
            "gray" if is_grey else "rgb", whitepoint=white, primaries=primaries, transferfunction=curve
        )
        name = self.name.encode("utf-16-be")
        tags = {b"desc": struct.pack(">4s4xII4sII", b"mluc", 1, 12, b"enUS", len(name), 28) + name}
        if self.codes and not is_grey:
            tags[b"cicp"] = struct.pack(">4s4x4B", b"cicp", *self.codes, 0, 1)  # RGB, in full range
        return _with_tags(bytes(plain), tags)

    def _light(self, signal: np.ndarray) -> np.ndarray:
        if self.gamma:
            return signal**self.gamma
        if not (self.codes and self.is_hdr):
            return decode_srgb(signal)
        # The curves of ITU-R BT.2100, on a display of 1000 cd/m² for HLG. Paper white is 203 cd/m² (BT.2408).
        if self.codes[1] == _PQ:
            power = signal ** (32 / 2523)
            nits = 10_000 * ((power - 107 / 128).clip(0) / (2413 / 128 - 2392 / 128 * power)) ** (8192 / 1305)
        else:
            upper = (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12
            nits = 1000 * np.where(signal <= 0.5, signal**2 / 3, upper) ** 1.2
        return nits / np.hypot(nits, 203)


def _with_tags(profile: bytes, changed: dict[bytes, bytes]) -> bytes:
    rows = struct.iter_unpack(">4sII", profile[132 : 132 + 12 * int.from_bytes(profile[128:132])])
    tags = {name: profile[start : start + size] for name, start, size in rows} | changed
    start = 132 + 12 * len(tags)
    table, bodies, offsets = b"", b"", {}
    for name, body in tags.items():
        if body not in offsets:  # the three curves are one
            offsets[body] = start + len(bodies)
            bodies += body + bytes(-len(body) % 4)
        table += struct.pack(">4sII", name, offsets[body], len(body))
    date = struct.pack(">6H", 2000, 1, 1, 0, 0, 0)  # not today's, so that a rerun gives the same bytes
    return (
        (start + len(bodies)).to_bytes(4)
        + profile[4:24]
        + date
        + profile[36:128]
        + len(tags).to_bytes(4)
        + table
        + bodies
    )
