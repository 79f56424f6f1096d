"""What a treatment does, with the donor as the unit of every test."""
