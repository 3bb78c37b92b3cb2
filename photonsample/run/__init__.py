"""What surrounds a job: its seed, processes, checkpoint and progress bar."""
