"""Trees of cells, their parts within a domain, and the fields of small networks on them."""
