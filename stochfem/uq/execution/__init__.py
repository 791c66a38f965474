"""What every driver runs on: the checked study, its evaluator, pools of workers and checkpoints."""
