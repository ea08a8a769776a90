"""How work is run: replicates, chunks, devices, processes and checkpoints."""
