"""Running a study: batches, workers, pools and checkpoints."""
