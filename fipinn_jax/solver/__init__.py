"""Algorithm 1 of the paper: train, check, then stop or enrich. No I/O happens here."""
