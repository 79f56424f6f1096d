"""Settings that bound resources or change what is shown."""

import re
from dataclasses import dataclass

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}


@dataclass(slots=True)
class Settings:
    """The type of ``lrot_sc.settings``.

    Attributes
    ----------
    max_memory
        Most working memory for one step, as bytes or a text such as ``"2GB"``. Blockwise steps size their blocks by
        it, and dense steps that need more are refused. ``None`` means half of the memory that is free.
    progress
        Whether problems show a progress bar.
    """

    max_memory: int | float | str | None = None
    progress: bool = True

    def __setattr__(self, name: str, value: object) -> None:
        if name == "max_memory" and value is not None:
            parse_bytes(value)
        object.__setattr__(self, name, value)


def parse_bytes(size: object) -> int:
    """Read a number of bytes, or a text such as "512 MB" or "2GiB"."""
    if isinstance(size, int | float) and 1 <= size < float("inf"):
        return int(size)
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*([kmgt]?)(i?)b?\s*", str(size).lower())
    if match is None or float(match[1]) == 0:
        raise ValueError(f"`max_memory` must be a positive number of bytes or a text such as '2GB', not {size!r}.")
    unit = 1024 ** list(_UNITS).index(match[2]) if match[3] else _UNITS[match[2]]
    return int(float(match[1]) * unit)


settings = Settings()
