"""Training the networks: scenes, simulated instruments, losses and the loop over steps."""
