"""Many tiny problems at once, with the mapped axis kept last."""
