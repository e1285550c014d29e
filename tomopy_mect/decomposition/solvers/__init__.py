"""From counts to coefficients. Each solver stands beside its kernel, and `cascade` passes rays from one to the next."""
