"""Fine judgements of quality: two commits on the same trials. Run it with `make quality`."""
