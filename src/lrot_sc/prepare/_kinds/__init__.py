"""One file for each kind of data: the arguments that name it, and the typed data that they read."""
