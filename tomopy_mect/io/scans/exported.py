"""A scan as the folder of TIFF stacks that we write."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ...decomposition.scan import LENGTHS, PER_BIN
from ..files import check_version, existing
from ..forms import MANIFEST, Stacks, TiffFolder
from ..volumes import Bins, InMemory, Volume
from .contents import StoredScan
from .tiff import Stack


def as_tiff_folder(scan: StoredScan) -> tuple[dict[str, Volume], TiffFolder]:
    """What to copy, and where."""
    volumes = scan.volumes | ({} if scan.mask is None else {"mask": InMemory(scan.mask[:, None].astype(np.uint8))})
    manifest: dict[str, Any] = {"content": "scan", "theta_deg": None if scan.theta is None else np.degrees(scan.theta)}
    manifest |= {name: value for name, value in scan.stated.items() if name != "mask"}
    roles = {role: Stacks(volume.shape[1:], volume.dtype) for role, volume in volumes.items()}
    return volumes, TiffFolder(roles, [f"bin_{m}" for m in range(scan.proj.shape[0])], manifest)


def read(folder: Path) -> StoredScan:
    try:
        manifest = json.loads(existing(folder / MANIFEST).read_text(encoding="utf-8"))
        check_version(manifest["format_version"], folder)
        if manifest["content"] != "scan":
            raise ValueError(f"{folder} holds {manifest['content']}, not a scan")
        parts = {
            role: Bins([Stack(folder / name) for name in names], role) for role, names in manifest["files"].items()
        }
        stated = {name: manifest.get(name) for name in (*PER_BIN, *LENGTHS)}
        theta, flat_at = (None if manifest.get(k) is None else np.array(manifest[k]) for k in ("theta_deg", "flat_at"))
        return StoredScan(
            "TIFF",
            parts["proj"],
            parts.get("flat"),
            parts.get("dark"),
            None if theta is None else np.radians(theta),
            cumulative=manifest["cumulative"],
            mask=parts["mask"].read()[:, 0] != 0 if "mask" in parts else None,
            metadata=manifest["metadata"],
            flat_at=flat_at,
            **stated,
        )
    except (KeyError, TypeError, AttributeError, json.JSONDecodeError, UnicodeError) as error:
        raise ValueError(f"{folder / MANIFEST} is damaged: {error!r}") from None
