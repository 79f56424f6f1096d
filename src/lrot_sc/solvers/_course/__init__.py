"""The numerical part of `lrot_sc.methods.LatentTransport`: the states, their couplings, and what clones add."""
