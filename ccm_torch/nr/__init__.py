"""What 5G NR defines: the panel, the codebooks and the UE's report."""
