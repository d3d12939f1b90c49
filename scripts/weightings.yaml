# Variants for fipinn-compare; docs/results.md has the command. `ones` is the plain PINN's loss.
ones: {auto_scale: false}
fixed: {weighting: fixed}
gradient_norm: {weighting: gradient_norm}
ntk: {weighting: ntk}
