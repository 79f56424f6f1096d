"""What all algorithms use: the problem and its objective, starts for GW, and the result."""
