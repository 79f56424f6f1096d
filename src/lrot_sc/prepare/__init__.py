"""The one door for users' data: everything read from an AnnData is read and checked here."""
