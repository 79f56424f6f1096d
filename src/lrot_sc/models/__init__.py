"""One file for each kind of data: the arguments of `prepare`, and how a pair of groups becomes a plan."""
