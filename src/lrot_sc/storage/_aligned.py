"""The names under which an alignment stores its maps, beside the plans."""

from anndata import AnnData

from lrot_sc.storage._record import is_record


def map_name(aligned_key: str, section: int, part: str) -> str:
    """Return the name of one part of the map that took a section into `obsm[aligned_key]`."""
    return f"{aligned_key} {section} {part}"


def aligned_key_of(name: str) -> str:
    """Return the key of `obsm` that a stored array belongs to."""
    return name.rsplit(" ", 2)[0]


def holds_aligned_sections(adata: AnnData, key: str | None) -> bool:
    """Whether a stored alignment wrote these coordinates, which are then one space for all sections."""
    records = (entry for entry in adata.uns.values() if is_record(entry))
    return any(aligned_key_of(name) == key for entry in records for name in entry.get("results", {}))
