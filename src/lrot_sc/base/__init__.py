"""What all jobs share: the life of a problem, methods, common questions, checks and tests."""
