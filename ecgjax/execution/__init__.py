"""How the work runs: the layout of a batch, windows of long signals, tiles and scans."""
