"""Many samples on shared states: their integration, and the effects of treatments."""
