"""One page that says what was found, whether it holds, and how it was done."""
