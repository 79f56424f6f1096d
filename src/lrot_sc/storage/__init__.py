"""The one owner of our keys in an AnnData, and of the format version. docs/storage.md describes the format."""
