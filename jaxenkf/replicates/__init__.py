"""One function run for many replicates: chunks, cores, devices, processes, checkpoints."""
