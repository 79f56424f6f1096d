"""Plain functions of couplings, arrays and labels."""
