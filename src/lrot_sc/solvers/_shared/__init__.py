"""What all algorithms use: the problem and its objective, matrix scaling, samples, k-means and the result."""
