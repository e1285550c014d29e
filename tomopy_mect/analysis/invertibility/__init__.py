"""Whether a system can be inverted: the tests, the proofs, the witness and the report."""
