"""Pure samplers and estimators: (key, limit_state, prior) to points and diagnostics."""
