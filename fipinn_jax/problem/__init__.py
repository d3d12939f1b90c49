"""From text to terms: pointwise residuals and the sets they live on."""
