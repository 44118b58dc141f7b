"""One small adapter for each way to reach a rig."""
